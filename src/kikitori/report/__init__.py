"""Pictures and pages that show what was trained and how well it does.

Read page.py first: it writes exp/report.html. card.py writes the card of an export.
"""
