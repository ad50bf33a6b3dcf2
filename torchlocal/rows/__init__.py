"""The only code that reads rows. Everything else asks it for a sum over them."""

from torchlocal.rows.arrays import Batch, Typed
from torchlocal.rows.core import Rows
from torchlocal.rows.forms import as_source
from torchlocal.rows.general import general_rows
from torchlocal.rows.group import Group, RankFailure
from torchlocal.rows.regression import regression_rows
from torchlocal.rows.sources import Source

__all__ = ["Batch", "Group", "RankFailure", "Rows", "Source", "Typed", "as_source", "general_rows", "regression_rows"]
