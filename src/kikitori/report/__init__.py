"""Pictures and pages that show what was trained and how well it does."""
