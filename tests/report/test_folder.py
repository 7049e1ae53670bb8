import re

import numpy as np
import pytest

import gradmatch as gm


def test_a_column_name_stays_text_and_the_page_needs_no_network(counts, tmp_path):
    name = r"<script>x</script> $\frac$"
    fit = gm.fit_rates(gm.Counts(counts.time, counts.count, name=name), delay=0)
    page = fit.report(tmp_path, formats=["pdf"]).read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert (tmp_path / "figures/growth.pdf").read_bytes().startswith(b"%PDF")


def test_a_model_that_explodes_still_gets_a_report_that_says_so(counts, tmp_path):
    fit = gm.fit_rates(
        counts,
        delay=14,
        constraints=lambda birth, death: [birth.slope(np.arange(0, 9000, 200)) >= 3, death(80_000) <= 100],
    )
    assert "explodes at time" in fit.report(tmp_path).read_text()


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    path.write_text("old")

    def disk_full(self, content):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(path), "write_bytes", disk_full)
    with pytest.raises(gm.InputError, match="No space left"):
        fit.save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.json", "old")]
