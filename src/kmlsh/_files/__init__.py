"""Files: readers for vectors as people keep them, and safe writing."""

from kmlsh._files.errors import ReadError
from kmlsh._files.reading import FORMATS, read_vectors
from kmlsh._files.result import VectorFile

__all__ = ["FORMATS", "ReadError", "VectorFile", "read_vectors"]
