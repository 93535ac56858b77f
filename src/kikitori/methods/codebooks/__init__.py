"""Speaker-independent codebooks, and discrete HMMs on them (Ueda and Hattori)."""
