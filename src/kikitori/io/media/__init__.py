"""What lies behind `kikitori.io.audio`. Read recordings.py first: it chooses between libsndfile and FFmpeg."""
