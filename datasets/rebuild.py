"""Rebuilds the Parquet files of datasets/ from their sources. Needs pyarrow, on Debian after `apt-get update`."""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]

Row = tuple[str | int | None, ...]

RELATIONS = ("Depends", "Pre-Depends", "Recommends")
# WordNet's pointers from a noun to the nouns below it.
LABELS = {"~": "kind", "~i": "instance", "%p": "part", "%m": "member", "%s": "substance"}


def run(*command: str, folder: str | None = None) -> str:
    """The output of a command, which must succeed."""
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def write(path: Path, rows: Iterable[Row], **columns: pa.DataType) -> None:
    """Writes `rows` as a Parquet file with the given columns."""
    table = pa.table(list(zip(*rows, strict=True)), schema=pa.schema(columns))
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, compression="zstd", compression_level=19)
    print(f"{path}: {table.num_rows:,} rows")


def stanzas(index: str) -> Iterator[dict[str, str]]:
    """The fields of each package in an index. The fields used here fit on one line."""
    for stanza in index.strip().split("\n\n"):
        yield dict(re.findall(r"^([\w-]+): (.*)$", stanza, re.MULTILINE))


def first_alternatives(field: str) -> list[str]:
    """The names in a field such as `a (>= 1) | b, c:any`, which are `a` and `c`."""
    return re.findall(r"(?:^|,)\s*([^\s:(|,]+)", field)


def debian(folder: Path) -> None:
    """Builds `packages` and `depends` from apt's index of Debian 12 main amd64."""
    wanted = ("Identifier: Packages", "Codename: bookworm", "Component: main", "Architecture: amd64")
    files = run("apt-get", "indextargets", "--format", "$(FILENAME)", *wanted).split()
    if not files:
        sys.exit("apt has no index of bookworm main amd64; add that source and run apt-get update")
    # Of two versions of a package, the index lists the newer one last.
    index = run("/usr/lib/apt/apt-helper", "cat-file", files[0])
    packages = {stanza["Package"]: stanza for stanza in stanzas(index)}

    def describe(name: str, fields: dict[str, str]) -> Row:
        size = fields.get("Installed-Size")
        return name, fields.get("Section"), fields.get("Priority"), int(size) if size else None

    depends = {
        (name, dependency, relation.lower())
        for name, fields in packages.items()
        for relation in RELATIONS
        for dependency in first_alternatives(fields.get(relation, ""))
    }
    text = pa.string()
    described = (describe(name, packages[name]) for name in sorted(packages))
    write(folder / "packages.parquet", described, name=text, section=text, priority=text, size_kib=pa.int64())
    write(folder / "depends.parquet", sorted(depends), package=text, dependency=text, kind=text)


def links_of(synset: Sequence[str]) -> Iterator[Row]:
    """The links of one line of `data.noun`: offset, file, type, a count of words in hex, words, a count, pointers."""
    count = 4 + 2 * int(synset[3], 16)
    for pointer in range(count + 1, count + 1 + 4 * int(synset[count]), 4):
        symbol, target, part_of_speech = synset[pointer : pointer + 3]
        if symbol in LABELS and part_of_speech == "n":
            yield int(synset[0]), int(target), LABELS[symbol]


def wordnet(folder: Path) -> None:
    """Builds `synsets` and `links` from the nouns of the package wordnet-base, which it unpacks but doesn't install."""
    with tempfile.TemporaryDirectory() as scratch:
        run("apt-get", "download", "wordnet-base", folder=scratch)
        run("dpkg-deb", "--extract", str(next(Path(scratch).glob("*.deb"))), scratch)
        lines = Path(scratch, "usr/share/wordnet/data.noun").read_text(encoding="utf-8").splitlines()
    # The licence at the top of the file is indented.
    synsets = [line.split() for line in lines if not line.startswith(" ")]
    key, text = pa.int64(), pa.string()
    write(folder / "synsets.parquet", ((int(synset[0]), synset[4]) for synset in synsets), id=key, lemma=text)
    links = (link for synset in synsets for link in links_of(synset))
    write(folder / "links.parquet", links, parent=key, child=key, label=text)


def main() -> None:
    """Rebuilds both data sets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent, help="default: datasets/")
    folder = parser.parse_args().folder
    debian(folder / "debian")
    wordnet(folder / "wordnet")


if __name__ == "__main__":
    main()
