"""CED Spike2: 32-bit `.smr` and 64-bit `.smrx` files, and MATLAB exports.

`son32` and `son64` find where the data of each channel lies in a native file, and `native` reads
it from there. `export` does both for a MATLAB export. All three containers then share `waves`,
which groups the sampled channels, and `marks`, which builds the datasets of events and spikes.
"""

from xneuro.core.errors import FormatError
from xneuro.core.files.sources import Source
from xneuro.core.model.recording import Recording
from xneuro.formats.spike2 import export, native, son32, son64
from xneuro.parsers.matlab import PagedFile, mat_version

__all__ = ["describe", "recognises"]

_MAGIC_BYTES = 16


def recognises(source: Source) -> bool:
    """Whether the source is a native Spike2 file, or a MAT file with exported channels."""
    if source.file is None:
        return False
    head = source.file.head(_MAGIC_BYTES)
    if son32.has_magic(head) or son64.has_magic(head):
        return True
    return export.holds_channels(source.file)


def describe(source: Source, *, identifying: bool = False) -> Recording:
    """List the groups of a Spike2 file without reading its samples."""
    file = source.require_file("a .smr, .smrx or .mat file")
    pages = PagedFile(file)
    # Some real .smr files are 64-bit, so the content decides and not the extension.
    head = pages.head(_MAGIC_BYTES)
    if son32.has_magic(head):
        return native.describe(son32.Son32(pages), identifying)
    if son64.has_magic(head):
        return native.describe(son64.Son64(pages), identifying)
    if mat_version(pages):
        return export.describe(pages, identifying)
    if not head:
        raise FormatError(f"{file}: the file is empty")
    raise FormatError(f"{file}: this is neither a Spike2 file nor a MATLAB export")
