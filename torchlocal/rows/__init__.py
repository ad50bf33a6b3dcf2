"""The only code that reads rows. Everything else asks it for a sum over them."""

from torchlocal.rows.core import Rows
from torchlocal.rows.general import general_rows
from torchlocal.rows.group import Group, RankFailure
from torchlocal.rows.regression import regression_rows
from torchlocal.rows.sources import Batch, Source, as_source

__all__ = ["Batch", "Group", "RankFailure", "Rows", "Source", "as_source", "general_rows", "regression_rows"]
