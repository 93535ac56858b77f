"""Using a trained model outside the recipe: transcribing and aligning."""
