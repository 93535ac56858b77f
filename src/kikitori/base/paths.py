"""Where the recipe is: conf/, local/, steps/ and utils/."""

import os
from pathlib import Path


def installed_recipe() -> Path:
    """Inside the installed package, or above src/ in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "recipe" if (package / "recipe").is_dir() else package.parents[1]


def recipe_directory() -> Path:
    """The copy whose path.sh was sourced, or else the installed one."""
    root = os.environ.get("KIKITORI_ROOT")
    return Path(root).resolve() if root and Path(root, "steps").is_dir() else installed_recipe()


def corpus_names() -> list[str]:
    return sorted(path.stem.replace("_", "-") for path in (recipe_directory() / "local").glob("*.py"))


def shipped_model(name: str) -> Path | None:
    folder = Path(__file__).resolve().parents[1] / "models" / name
    return folder if (folder / "model.json").exists() else None
