"""Writing results: ParaView series, tables, checkpoints and figures."""

from .folder import unused_folder
from .progress import progress_bar
from .recorder import Recorder

__all__ = ["Recorder", "progress_bar", "unused_folder"]
