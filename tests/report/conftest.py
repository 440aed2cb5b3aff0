import pytest

from mvrs_sim.report import style


@pytest.fixture
def rendered(monkeypatch):
    """Leave out the slow saving of a report's figures, and list the figures that were saved."""
    figures = []

    def render(figure, kind):
        if kind == "pdf":
            figures.append(figure)
        return kind.encode()

    monkeypatch.setattr(style, "render", render)
    return figures
