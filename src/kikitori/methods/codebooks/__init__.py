"""Speaker-independent codebooks, and discrete HMMs on them (Ueda and Hattori).

Read training.py first. systems.py makes the systems of stage 9.
"""
