import re
import shutil
import subprocess

import pytest


@pytest.fixture
def pdflatex(tmp_path):
    """Compile a body as tmp_path/document.pdf, and give LaTeX's errors and misfits."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")

    def compile_(body):
        packages = r"\usepackage[margin=1in]{geometry}\usepackage{booktabs,graphicx}"
        text = rf"\documentclass[11pt]{{article}}{packages}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "document.tex").write_text(text, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "document"]
        subprocess.run(command, cwd=tmp_path, capture_output=True)
        log = (tmp_path / "document.log").read_text("utf-8", "replace")
        assert "Output written" in log, log
        return re.findall(r"^(?:!|Overfull|Missing character|.*Float too large).*", log, re.M)

    return compile_
