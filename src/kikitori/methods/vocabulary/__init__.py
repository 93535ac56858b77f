"""Units that depend on both the training and the recognition vocabulary (Hattori and Yamada)."""
