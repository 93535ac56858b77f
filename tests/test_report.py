import base64
import html.parser
import shutil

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
    assert all(link.startswith(("data:", "#")) for link in page.links) and len(page.pictures) == 6
    assert (
        ">clean<" in page.pictures["Error against SNR in dB"]
        and ">rover<" in page.pictures["Error against T60 in seconds"]
    )
    for line in (full / "exp/final/decode_test_noisy_5/per_spk").read_text().splitlines():
        speaker, _, _, _, errors, _, words = line.replace(",", "").split()[:7]
        assert f"{speaker} {100 * int(errors) / int(words):.1f} {words}" in page.text
    assert "rover (final)" in page.text and "No utterance was skipped" in page.text


def test_hostile_words_and_ids_stay_text(work, tones, tmp_path):
    test = shutil.copytree(tones["--test"], tmp_path / "=$(x) <b> [1]")
    with (test / "text").open("a") as text:
        text.write("<script>id</script> <script>alert(1)</script> {a} $x$\n")
    run_recipe(tones | {"--test": test}, work)
    page = Page(work / "exp/report.html")
    assert (
        not {"script"} & page.tags and "<script>alert(1)</script>" in page.text and "no audio in wav.scp" in page.text
    )
    assert "&lt;b&gt;" in page.pictures["Word error rates with their intervals"]
    assert "\t'=$(x) <b> [1]\t" in (work / "exp/results.tsv").read_text()
