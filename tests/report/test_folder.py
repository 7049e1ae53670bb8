import json
import re

import numpy as np
import pytest

import gradmatch as gm
from gradmatch.report.folder import write_folder


def test_a_column_name_stays_text_and_the_page_needs_no_network(counts, tmp_path):
    name = r"<script>x</script> $\frac$"
    fit = gm.fit_rates(gm.Counts(counts.time[:60], counts.count[:60], name=name), delay=0)
    page = fit.report(tmp_path).read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_a_model_that_explodes_still_gets_a_report_that_says_so(counts, tmp_path, undrawn):
    fit = gm.fit_rates(
        counts._head(80),
        delay=14,
        constraints=lambda birth, death: [birth.slope(np.arange(0, 9000, 200)) >= 3, death(80_000) <= 100],
    )
    assert "explodes at time" in fit.report(tmp_path).read_text()


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    old = fit.save(path).read_text()

    def disk_full(self, content):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(path), "write_bytes", disk_full)
    with pytest.raises(gm.InputError, match="No space left"):
        fit.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.json", old)]


@pytest.fixture
def small():
    """A result with one table and one figure."""
    return gm.estimate_sampling([[10, 14], [20, 17], [40, 49], [80, 71]])


def test_files_of_an_earlier_run_are_named_and_kept(small, tmp_path):
    (tmp_path / "mine.csv").write_text("a,b\n")
    write_folder(small, tmp_path, formats=["svg"], tables={"extra": small.table()})
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"this run: extra.csv, figures/replicates.svg.$"):
            page = small.report(tmp_path)
    assert "this run: extra.csv, figures/replicates.svg." in page.read_text()
    page.unlink()
    assert write_folder(small, tmp_path)[1] == ["extra.csv", "figures/replicates.svg", "mine.csv"]


def test_a_command_names_the_files_of_an_earlier_run(command, counts_file, small, tmp_path):
    small.report(tmp_path)
    code, out, err = command("fit", counts_file, "--delay", 0, "--out", ".", "--json")
    assert code == 0
    assert json.loads(out)["earlier_files"] == ["figures/replicates.png", "sampling.json", "sampling_models.csv"]
    assert "sampling_models.csv" in err


@pytest.mark.parametrize("name", ["sampling_models.csv", "sampling.json", "report.html", "figures/replicates.png"])
def test_a_report_replaces_no_file_of_the_user(small, tmp_path, name):
    (tmp_path / "figures").mkdir()
    (tmp_path / name).write_text("mine\n")
    with pytest.raises(gm.InputError, match="not from an earlier report"):
        small.report(tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["mine\n"]


def test_saving_and_simulating_replace_no_data(small, command, tmp_path):
    data = tmp_path / "counts.csv"
    data.write_text("day,count\n0,5\n")
    with pytest.raises(gm.InputError, match="not a saved result"):
        small.save(data)
    with pytest.raises(gm.InputError, match="Cannot write"):
        small.report(data / "report")
    assert command("simulate", "--length", 5, "--out", ".")[0] == 2
    assert data.read_text() == "day,count\n0,5\n"
    assert [command("simulate", "--length", 5)[0] for _ in range(2)] == [0, 0]
