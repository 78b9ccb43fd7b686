import shutil
from pathlib import Path

from qiskit_spectral import __version__

project = "qiskit-spectral"
author = "The qiskit-spectral developers"
copyright = author
release = __version__

extensions = ["myst_nb", "qiskit_sphinx_theme", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
myst_heading_anchors = 3
# The tutorials are shown with their stored outputs, which tutorials/renew.py makes.
nb_execution_mode = "off"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def copy_tutorials(app):
    """Sphinx reads only its own folder, so copy the notebooks there and adjust their links."""
    copies = Path(app.srcdir) / "tutorials"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for notebook in (Path(app.srcdir).parent / "tutorials").glob("*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (copies / notebook.name).write_text(text, "utf-8")


def setup(app):
    app.connect("builder-inited", copy_tutorials)
