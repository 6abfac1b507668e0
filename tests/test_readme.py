"""The README's example runs, and its figures are those of the recorded runs."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", README, re.S)[0]


def load(path):
    return json.loads((ROOT / path).read_text(encoding="utf-8"))


def test_the_example_prints_what_its_comment_says(capsys):
    exec(EXAMPLE, {})
    assert capsys.readouterr().out == EXAMPLE.split("  # ")[-1]
    assert len(EXAMPLE.splitlines()) <= 10


def test_the_first_page_pictures_the_same_example():
    code = next(cell for cell in load("chapters/index.ipynb")["cells"] if cell["cell_type"] == "code")
    assert EXAMPLE.startswith("".join(code["source"]))


def test_the_headline_figures_are_the_recorded_ones():
    def stated(pattern):
        return float(re.search(pattern, README)[1].replace(",", ""))

    seconds = {
        (c["noise"], c["horizon"], c["method"]): c["seconds"] for c in load("data/table1.json")["cells"]
    }
    low, high = sorted(seconds[noise, 50, "nlp"] / seconds[noise, 50, "ccp"] for noise in (1, 0.5))
    assert stated(r"([\d,]+) to [\d,]+ times faster here") == pytest.approx(low, rel=0.05)
    assert stated(r"([\d,]+) times faster here") == pytest.approx(high, rel=0.05)
    rows = {row["N"]: row for row in load("data/performance.json")["speed"] if row["n"] == 2}
    for pattern, N, slow, fast in [
        (r"([\d.]+) plain NumPy LQR passes", 50, "riccati", "pass"),
        (r"([\d.]+) times faster than the SDP", 50, "sdp", "riccati"),
        (r"\| ([\d.]+) passes", 10_000, "riccati", "pass"),
    ]:
        assert stated(pattern) == pytest.approx(rows[N][slow]["seconds"] / rows[N][fast]["seconds"], rel=0.05)
    funnel = load("data/performance.json")["ratios"]["limits"]["funnel"]
    for pattern, method in [(r"([\d,]+) passes, where", "auto"), (r"the SDP takes ([\d,]+)", "sdp")]:
        passes = funnel[method]["seconds"] / funnel["pass"]["seconds"]
        assert stated(pattern) == pytest.approx(passes, rel=0.05)


def test_its_links_lead_to_files():
    links = re.findall(r"\]\((.*?)[#)]", README)
    assert links and [link for link in links if not (ROOT / link).is_file()] == []
