"""Running the stage scripts: what each declares, which are out of date, and what they are handed."""
