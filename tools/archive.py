"""Take the C library out of each wheel that is named, as an archive beside it."""

import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

for wheel in map(Path, sys.argv[1:]):
    _, version, *_, platform = wheel.stem.split("-")
    name = f"libmvr-{version}-{platform.split('.')[0]}"
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(wheel) as contents:
        wanted = "mvr/include/mvr.h", "mvr/lib/", "mvr/share/"
        contents.extractall(scratch, [n for n in contents.namelist() if n.startswith(wanted)])
        Path(scratch, "mvr").rename(Path(scratch, name))
        print(shutil.make_archive(str(wheel.with_name(name)), "gztar", scratch, name))
