"""Draws nile.png, the figure of fitting.md."""

from pathlib import Path

from statsmodels.datasets import nile

import tfspde

flow = nile.load_pandas().data.set_index("year")["volume"]
result = tfspde.fit_paths(flow.cumsum(), free=["drift"])
tfspde.plot_fit(result).savefig(Path(__file__).with_name("nile.png"), dpi=90)
