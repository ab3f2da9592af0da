"""Formats that are not read. Each is refused by its name, so that none passes for a table."""

import re
from pathlib import Path

from jaxflow.errors import InputError
from jaxflow.files.pulses.text import FilePath

_AS_CSV = "Export the trace as CSV"
_AS_SAMPLES = "Sample it, and save the samples as a table"
_BINARY = {
    rb"MATLAB 7\.3": "a MAT-file of version 7.3, which is HDF5. Save it with -v7",
    rb"Octave-1-[LB]": "Octave's binary format. Save it with -v7",
    rb"(?s)(.{512})?\x89HDF": "an HDF5 file",
    rb"\xd0\xcf\x11\xe0": "an old Excel or Office file (.xls)",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!\x1a": "compressed. Unpack it",
    rb"(?s).{257}ustar(\x0000|  \x00)": "a tar archive. Unpack it",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"PAR1": "a Parquet file",
    rb"ARROW1": "a Feather file",
    rb"CDF[\x01\x02\x05]": "a netCDF file",
    rb"TDSm": "a LabVIEW TDMS file",
    rb"SIMPLE  =": "a FITS file",
    rb"SQLite format": "an SQLite database",
    rb"(?s)RIFF....WAVE": "a WAV file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": "XML or HTML",
    rb"\{\\rtf": "an RTF document",
    rb"(?s).{0,50}WAVEDESC\x00": f"a LeCroy trace (.trc). {_AS_CSV}",
    rb"(?s)..:WFM#00\d": f"a Tektronix waveform (.wfm). {_AS_CSV}",
    rb":WFMP(RE)?:": f"a Tektronix waveform (.isf). {_AS_CSV}",
    rb"(?s)AG\d\d.{0,7}\x00": f"a Keysight waveform (.bin). {_AS_CSV}",
    rb"(?s)RG\d\d.{0,7}\x00|[\xa1\xa5]\xa5": f"a Rigol waveform (.bin or .wfm). {_AS_CSV}",
    rb"\{TYPE: ?SMU-M?WV": "a Rohde & Schwarz waveform (.wv)",
    rb"QISKIT[\x00-\x1f]": f"a Qiskit program (QPY). {_AS_SAMPLES}",
}
_TOUCHSTONE = "a Touchstone file, which holds a network's response against frequency, and no pulse"
_OPTION = r"(?:[kmg]?hz|[syzhg]|db|ma|ri)"
_TEXT = {
    # Its line of options, with a resistance or else in full, since `# s mA` could be units.
    rf"(?im)^[ \t]*#[ \t]*({_OPTION}[ \t]+)+r[ \t]+\d": _TOUCHSTONE,
    r"(?im)^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzhg][ \t]+(db|ma|ri)[ \t]*(!.*)?$": _TOUCHSTONE,
    r"(?im)^\[Number of Ports\]": _TOUCHSTONE,
    r"(?i)%%MatrixMarket\s+matrix": "MatrixMarket, with text before its first line. Remove that",
    r"(?m)^CITIFILE A\.": "a CITIfile, which holds a network's response, and no pulse",
    r"\ATitle:.*\n(.*\n){0,3}Plotname:": "SPICE's raw output. Export the traces as a table",
    r"\AIGOR\n": "Igor Pro's text format (.itx). Save the waves as delimited text",
    r"\ASIMP\n": "a signal or a spectrum of SIMPSON. Give the shape, as `save_shape` writes it",
    r"(?m)^\[VERSION\]\nmajor ": f"a Pulseq sequence. {_AS_SAMPLES}",
    r"\A\(\* Content-type: application/": "a Mathematica notebook. Export the numbers as CSV",
}
# The keys that a JSON document has at its top.
_DOCUMENTS = {
    ("operations", "channels", "register"): f"a Pulser sequence. {_AS_SAMPLES}",
    ("_build", "__module__"): f"an object of Pulser. {_AS_SAMPLES}",
    ("braketSchemaHeader",): f"a program or a result of Amazon Braket. {_AS_SAMPLES}",
    ("nbformat", "cells"): "a Jupyter notebook",
}
_HEAD = 65_536


def check_bytes(data: bytes, path: FilePath) -> None:
    for pattern, kind in _BINARY.items():
        if re.match(pattern, data):
            raise refusal(path, kind)


def check_text(text: str, path: FilePath) -> None:
    head = text[:_HEAD]
    for pattern, kind in _TEXT.items():
        if re.search(pattern, head):
            raise refusal(path, kind)
    # Every option has a default, so the line of options may be a bare #.
    if re.fullmatch(r"(?i)\.s\d+p", Path(path).suffix):
        raise refusal(path, _TOUCHSTONE)


def check_document(document: object, path: FilePath) -> None:
    for keys, kind in _DOCUMENTS.items():
        if isinstance(document, dict) and all(key in document for key in keys):
            raise refusal(path, kind)


def refusal(path: FilePath, kind: str) -> InputError:
    return InputError(
        f"{path}: this is {kind}. jaxflow reads text tables, .npy, .npz, .mat, .xlsx, JSON, "
        "MatrixMarket and Bruker shapes."
    )
