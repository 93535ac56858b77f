"""Finding spoken words and phrases, known ones and new ones alike.

Read networks.py first: it turns lattices into networks of phones. matching.py looks for a string of phones in those,
and index.py keeps the networks from one search to the next.
"""
