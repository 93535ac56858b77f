import base64
import html.parser
import re
import shutil
from urllib.parse import unquote

import pytest
from helpers import run_recipe


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pictures, self.text = set(), [], {}, ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            self.pictures[attributes["alt"]] = base64.b64decode(attributes["src"].partition(",")[2]).decode()

    def handle_data(self, data):
        self.text += f"{data} "


def test_report_has_every_part_and_needs_no_network(full):
    page = Page(full / "exp/report.html")
    assert page.text.index("How good is it?") < page.text.index("Phones") < page.text.index("Trees")
    sounds = [link for link in page.links if not link.startswith(("data:", "#"))]
    assert sounds
    assert all((full / "exp" / unquote(link.partition("#t=")[0])).is_file() for link in sounds)
    assert len(page.pictures) == 6
    assert ">clean<" in page.pictures["Error against SNR in dB"]
    assert ">rover<" in page.pictures["Error against T60 in seconds"]
    for line in (full / "exp/final/decode_test_noisy_5/per_spk").read_text().splitlines():
        speaker, _, _, _, errors, _, words = line.replace(",", "").split()[:7]
        assert f"{speaker} {100 * int(errors) / int(words):.1f} {words}" in page.text
    assert "rover (final)" in page.text
    assert "No utterance was skipped" in page.text


def test_hostile_words_and_ids_stay_text(work, tones, tmp_path):
    test = shutil.copytree(tones["--test"], tmp_path / "=$(x) <b> [1]")
    with (test / "text").open("a") as text:
        text.write("<script>id</script> <script>alert(1)</script> {a} $x$\n")
    run_recipe(tones | {"--test": test}, work)
    page = Page(work / "exp/report.html")
    assert not {"script"} & page.tags
    assert "<script>alert(1)</script>" in page.text
    assert "no audio in wav.scp" in page.text
    assert "&lt;b&gt;" in page.pictures["Word error rates with their intervals"]
    assert "\t'=$(x) <b> [1]\t" in (work / "exp/results.tsv").read_text()


def test_problems_and_errors_by_label_are_shown_and_empty_sections_are_not(work, tones, tmp_path):
    test = shutil.copytree(tones["--test"], tmp_path / "test")
    (test / "spk2age").write_text("t0 30\nt1 9\nt2 30\n")
    run_recipe(tones | {"--test": test}, work)
    (work / "exp/ali/problems.tsv").write_text("recording\tstart\tend\tkind\ttext\nstory\t1.5\t2\tunspoken\tka su\n")
    run_recipe(tones | {"--test": test}, work, "--stage", 12)
    text = " ".join(Page(work / "exp/report.html").text.split())
    assert "exp/ali/problems.tsv: 1 unspoken" in text
    assert "story 1.5 2 unspoken ka su" in text
    assert re.search(r"By age age WER % words 9 [\d.]+ \d+ 30 ", text)
    assert "Noise and rooms" not in text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs a browser (Debian: chromium)")
def test_a_doubtful_stretch_plays_in_a_browser(trained):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.goto((trained / "exp/report.html").as_uri())
        player = page.locator("audio").first
        start, end = map(float, player.get_attribute("src").partition("#t=")[2].split(","))
        player.click(position={"x": 20, "y": 15})
        page.wait_for_function("(a => a.played.length && a.paused)(document.querySelector('audio'))")
        first, last, length = player.evaluate("a => [a.played.start(0), a.played.end(0), a.duration]")
    assert first == pytest.approx(start, abs=0.05)
    assert last == pytest.approx(min(end, length), abs=0.5)
