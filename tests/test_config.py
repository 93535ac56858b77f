import pytest
from helpers import ROOT

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import KEYS, load_config, read_settings, values_of, write_settings
from kikitori.jobs.cluster import Site, read_site


def load(tmp_path, text):
    (tmp_path / "my.conf").write_text(text)
    return load_config([tmp_path / "my.conf"])


def test_every_shipped_file_loads_and_the_default_is_complete():
    assert set(read_settings(ROOT / "conf" / "default.conf")) == set(KEYS)
    for path in (ROOT / "conf").glob("*.conf"):
        if path.name == "cluster.conf":
            assert read_site(path) == Site()
            continue
        assert load_config([path]).features.cepstra > 0


def test_sections_dotted_keys_lists_and_quotes(tmp_path):
    config = load(
        tmp_path, "[tree]\nleaves=40 # why\nscore.lm_weights = 7, 8.5\ndata.test = '/a #1' /b\n[mmi]\nenabled = No"
    )
    assert (config.tree.leaves, config.score.lm_weights, config.mmi.enabled) == (40, (7, 8.5), False)
    assert config.data.test == ("/a #1", "/b")
    write_settings(tmp_path / "all.conf", values_of(config), "everything")
    assert load_config([tmp_path / "all.conf"]) == config


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("leafs = 3", "Did you mean tree.leaves"),
        ("leaves = many", "whole number"),
        ("leaves = 2,000", "whole number"),
        ("leaves = -1", "from 0 to"),
        ("context = 4", "one of 1, 3, 5"),
        ("leaves", "key = value"),
    ],
)
def test_mistakes_name_the_line_and_the_remedy(tmp_path, line, message):
    with pytest.raises(KikitoriError, match=f"my.conf:2: .*{message}"):
        load(tmp_path, f"[tree]\n{line}\n")
