"""CED Spike2: 32-bit `.smr` and 64-bit `.smrx` files, and MATLAB exports."""

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Recording
from xneuro.formats.spike2 import export, native, son32, son64
from xneuro.parsers.matlab import PagedFile, mat_version

__all__ = ["describe", "recognises"]


def recognises(source: Source) -> bool:
    if source.file is None:
        return False
    head = source.file.head(16)
    return son32.has_magic(head) or son64.has_magic(head) or export.holds_channels(source.file)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    file = source.require_file("a .smr, .smrx or .mat file")
    pages = PagedFile(file)
    # Real .smr files can be 64-bit, so the extension says nothing.
    head = pages.head(16)
    if son32.has_magic(head):
        return native.describe(son32.Son32(pages), identifying)
    if son64.has_magic(head):
        return native.describe(son64.Son64(pages), identifying)
    if mat_version(pages):
        return export.describe(pages, identifying)
    cause = "this is neither a Spike2 file nor a MATLAB export" if head else "the file is empty"
    raise FormatError(f"{file}: {cause}")
