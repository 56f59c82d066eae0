"""Sort the input files into dates, bands and quality flags."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from xspin.files import names, reading
from xspin.files.dates import Timeline, find_timeline
from xspin.files.names import Words
from xspin.files.reading import InputFile


@dataclass(frozen=True, eq=False)
class Part:
    """One band of one variable of a file. A variable without bands has the band 0.

    Attributes
    ----------
    label
        The name of its band among the joined files. It is empty if there is only one.
    times
        The date of each of its slices, or else their places in the order given.
    filled
        Whether it is data, rather than an alpha band or a band of quality flags.
    quality
        The part that each name in ``--where`` stands for.
    """

    file: InputFile
    name: str
    band: int = 0
    label: str = ""
    times: tuple[float, ...] = (0,)
    filled: bool = True
    quality: Mapping[str, Part] = field(default_factory=dict)

    @property
    def description(self) -> str:
        return self.file.description(self.name, self.band)


@dataclass(frozen=True)
class Scenes:
    """The input files, sorted.

    Attributes
    ----------
    names
        The variables to be filled.
    parts
        The bands of the first of them, in all files that hold data.
    timeline
        The dates. It is None for a single file that is taken as it is.
    file_bands
        Whether there is one file for each band and date.
    unused
        Files of quality flags that ``--where`` does not name.
    """

    names: list[str]
    parts: list[Part]
    timeline: Timeline | None = None
    file_bands: bool = False
    unused: Sequence[Part] = ()

    @classmethod
    def of_file(cls, file: InputFile, variables: Sequence[str]) -> Scenes:
        """A single file in its own layout, with all of its bands as data."""
        return cls(list(variables), _parts(file, variables[0]))

    @property
    def files(self) -> list[InputFile]:
        """The files that hold data, each of which gets an output in a folder."""
        return list(dict.fromkeys(part.file for part in self.parts))

    def only(self, files: Iterable[InputFile]) -> Scenes:
        """The same for some of the files. A single one is taken as it is."""
        chosen = set(files)
        parts = [part for part in self.parts if part.file in chosen]
        if len(chosen) > 1:
            return replace(self, parts=parts)
        own = [replace(part, label=f"band{part.band + 1}") for part in parts]
        return Scenes(self.names, own)


@dataclass(frozen=True)
class Sorting:
    """The flags that say how the files are sorted.

    ``quality`` are the names in ``--where`` that are no files, and ``helpers`` all
    variables that flags name, none of which is filled by default.
    """

    variables: Sequence[str] = ()
    quality: Sequence[str] = ()
    helpers: Sequence[str] = ()
    date_format: str | None = None
    along: Hashable | None = None


def sort_files(files: Sequence[InputFile], how: Sorting) -> Scenes:
    """Find the dates, the bands and the quality files, or say why that is unsure."""
    words = _path_words(files, how.date_format)
    flag_files = {name: quality_files(files, name, how) for name in how.quality}
    flags = {file: key for own in flag_files.values() for file, key in own.items()}
    data = [file for file in files if file not in flags]
    if not data:
        raise ValueError(f"--where names all the inputs, {how.quality}; add the data")
    chosen = reading.choose(data[0].ds, how.variables, how.helpers)
    for file in data:
        if absent := [name for name in chosen if name not in file.ds.data_vars]:
            raise ValueError(
                f"{file.path} has no variable {absent[0]!r}, unlike {data[0].path}; "
                "leave that file out, or fill the files of each variable by themselves"
            )
    variables = dict.fromkeys(data, chosen[0]) | flags
    timeline = _timeline(variables, words, how)
    labels, order = _file_labels(data, chosen[0], words, timeline, bool(flags))

    def parts(file: InputFile) -> list[Part]:
        return _dated(_parts(file, variables[file]), timeline, order.get(file, 0))

    found = [part for file in data for part in parts(file)]
    if timeline and (len(data) > 1 or timeline.by_band):
        found = _labelled(found, labels, how.date_format)
    by_band = bool(timeline and timeline.by_band)
    unused = {file for file in labels if names.is_quality(names.words(labels[file]))}
    unused = unused if len(unused) < len(data) else set()
    kept = [part for part in found if part.file not in unused]
    dated = bool(timeline and timeline.times)
    for name, own in flag_files.items():
        bands = [part for part in found if _is_named(part, name, by_band)]
        if any(part.filled and part not in bands for part in kept):
            kept = [replace(one, filled=False) if one in bands else one for one in kept]
        others = [part for file in own for part in parts(file)]
        kept = _with_quality(kept, name, bands + others, words, dated)
    if len(data) == 1 and not by_band:
        timeline = None
    left = [part for part in found if part.file in unused]
    return Scenes(chosen, kept, timeline, bool(labels), left)


def quality_files(
    files: Sequence[InputFile], name: str, how: Sorting
) -> dict[InputFile, str]:
    """The files that hold nothing but the quality ``name``, each with its variable."""
    words, found = _path_words(files, how.date_format), {}
    for file in files if len(files) > 1 else ():
        grids, band = reading.grids(file.ds), file.band_named(name)
        if band is not None:
            is_alone = file.ds.sizes["band"] == 1 and name != "band1"
        elif name in file.ds.variables:
            is_alone = grids == [name]
        else:
            is_alone = len(grids) == 1 and names.mentions(words[file], name)
        if is_alone:
            found[file] = grids[0]
    return found if len(found) < len(files) else {}


def _parts(file: InputFile, name: str) -> list[Part]:
    count = file.ds.variables[name].sizes.get("band", 1)
    return [
        Part(file, name, band, f"band{band + 1}", filled=band != file.alpha)
        for band in range(count)
    ]


def _path_words(
    files: Sequence[InputFile], pattern: str | None
) -> dict[InputFile, Words]:
    """The words of each path, without its suffix and the folders that all share."""
    paths = [Path(os.path.abspath(file.path)) for file in files]  # noqa: PTH100
    shared = os.path.commonpath([path.parent for path in paths])
    return {
        file: names.words(path.with_suffix("").relative_to(shared).as_posix(), pattern)
        for file, path in zip(files, paths, strict=True)
    }


def _timeline(
    variables: Mapping[InputFile, str], words: Mapping[InputFile, Words], how: Sorting
) -> Timeline | None:
    (first, name), *others = variables.items()
    wants_dates = how.along == "time" and "time" not in first.ds.variables[name].dims
    if not others:
        if not (wants_dates and first.bands):
            return None
        timeline = find_timeline(variables, how.date_format, by_band=True)
        return timeline if timeline.by_band else None
    timeline = find_timeline(variables, how.date_format, how.along != "band")
    if timeline.varies or timeline.origin in ("", "attributes"):
        return timeline
    # One date for all files is that of a single scene, or else it dates nothing.
    bands = Counter(names.band_words(words[file]) for file in variables)
    del bands[()]
    is_scene = max(bands.values(), default=0) == 1 or (
        not bands and any(map(names.is_quality, words.values()))
    )
    return timeline if is_scene else Timeline(timeline.dim, timeline.clock)


def _file_labels(
    files: Sequence[InputFile],
    name: str,
    words: Mapping[InputFile, Words],
    timeline: Timeline | None,
    has_flags: bool,
) -> tuple[dict[InputFile, str], dict[InputFile, int]]:
    """Each file's band if scenes have several files, and its place in the order."""
    if timeline is None:
        return {}, {}
    counts = [file.ds.sizes.get(timeline.dim, 1) for file in files]
    order = dict(zip(files, np.cumsum([0, *counts]).tolist(), strict=False))
    scenes: list[Hashable] = list(files)
    if timeline.times:
        scenes = [tuple(timeline.times[file].tolist()) for file in files]
    elif max(counts) == 1:
        scenes = [_undated_scene(words[file], file, name) for file in files]
    numbers = {scene: number for number, scene in enumerate(dict.fromkeys(scenes))}
    if len(numbers) == len(files):
        return {}, order
    for texts in (
        [names.words(file.path.stem) for file in files],
        [words[file] for file in files],
        [names.words(file.description(name, 0)) for file in files],
    ):
        labels = names.distinguishing(texts, scenes)
        own = [names.words(label) for label in labels]
        # Numbers alone may be hours as well as bands, and one scene proves nothing.
        is_plain = not all(word.isdigit() for one in own for word in one) and (
            len(numbers) > 1
            or has_flags
            or (timeline.times and any(map(names.band_words, own)))
            or any(map(names.is_quality, own))
        )
        if is_plain and names.are_bands(labels, scenes):
            order = {f: numbers[scene] for f, scene in zip(files, scenes, strict=True)}
            return dict(zip(files, labels, strict=True)), order
    if timeline.varies and (
        timeline.origin not in ("", "attributes") or files[0].bands
    ):
        twins = next(g for g in names.grouped(files, scenes).values() if len(g) > 1)
        date = timeline.text((timeline.times or {})[twins[0]][0])
        raise ValueError(
            f"{twins[0].path} and {twins[1].path} both date from {date}, but their "
            "names do not tell them apart as bands that the other dates have too; "
            "leave out one scene, pass the files of one band, or give a --date-format "
            "that includes the time of day"
        )
    return {}, order


def _undated_scene(words: Words, file: InputFile, name: str) -> Words:
    """What is left of a file's name without its band."""
    bands = {*names.band_words(words), *names.words(file.description(name, 0))}
    own = [one for one in words if one not in bands or one.isdigit()]
    return tuple(word for word in own if not names.is_quality((word,)))


def _dated(parts: list[Part], timeline: Timeline | None, place: int) -> list[Part]:
    if timeline is None:
        return parts
    file = parts[0].file
    if not timeline.times:
        places = range(place, place + file.ds.sizes.get(timeline.dim, 1))
        return [replace(part, times=tuple(places)) for part in parts]
    times = tuple(timeline.times[file].tolist())
    if timeline.by_band and len(times) > 1:
        return [replace(part, times=(times[part.band],)) for part in parts]
    return [replace(part, times=times) for part in parts]


def _labelled(
    parts: list[Part], of_files: Mapping[InputFile, str], pattern: str | None
) -> list[Part]:
    """Name the bands by their files, and by their descriptions within a file."""
    places = [(part.file, part.times) for part in parts]
    groups = list(names.grouped(parts, places).values())
    parts = [part for group in groups for part in group]
    places = [(part.file, part.times) for part in parts]
    described = [[names.words(one.description, pattern) for one in g] for g in groups]
    named = [own for own in described if all(own) and len(set(own)) == len(own)]
    texts: list[Words] = []
    for own in described:
        # Bands without names of their own are taken to be in the order of the others.
        alike = (one for one in [own, *named] if one in named and len(one) == len(own))
        numbered = [(f"band{number + 1}",) for number in range(len(own))]
        texts += [()] if len(own) == 1 else next(alike, numbered)
    inner = names.distinguishing(texts, places)
    labels = [
        "_".join(filter(None, [of_files.get(part.file), label]))
        for part, label in zip(parts, inner, strict=True)
    ]
    if not of_files and not names.are_bands(labels, places):
        sets = names.grouped(labels, [part.file.path for part in parts])
        (first, ours), *others = sets.items()
        odd, theirs = min(others or sets.items(), key=lambda o: len({*o[1]} & {*ours}))
        raise ValueError(
            f"{odd} cannot be joined to {first}: it has the bands {theirs}, not "
            f"{ours}; give the bands the same descriptions, or fill each file alone"
        )
    return [replace(one, label=label) for one, label in zip(parts, labels, strict=True)]


def _is_named(part: Part, name: str, by_band: bool) -> bool:
    """Whether a band is the one that ``--where`` names."""
    if name in part.file.ds.variables:
        return False
    if by_band:  # Each date has such a band, and the date is part of its description.
        return names.mentions(names.words(part.description), name)
    return part.file.band_named(name) == part.band


def _with_quality(
    parts: list[Part],
    name: str,
    candidates: list[Part],
    words: Mapping[InputFile, Words],
    dated: bool,
) -> list[Part]:
    """Give each part its own quality ``name``: from its file, or from its scene."""
    if not candidates and not any(name in part.file.ds.variables for part in parts):
        first = parts[0]
        bands = [
            one.description or one.label for one in parts if one.file is first.file
        ]
        known = [*first.file.ds.data_vars, *(bands if first.file.bands else ())]
        raise ValueError(
            f"--where {name} is neither a file nor one of the variables {known}; if "
            "each scene has it in a file of its own, add those files to the inputs"
        )
    by_date = names.grouped(candidates, [one.times for one in candidates])
    result = []
    for part in parts:
        if name in part.file.ds.variables:
            own = Part(part.file, name, part.band)
        elif part.filled:
            near = by_date.get(part.times, []) if dated else candidates
            own = _nearest(part, name, near, words, dated)
        else:
            own = part
        result.append(replace(part, quality={**part.quality, name: own}))
    return result


def _nearest(
    part: Part,
    name: str,
    candidates: list[Part],
    words: Mapping[InputFile, Words],
    dated: bool,
) -> Part:
    """The quality whose name is most like that of the data; of equals, the finest."""
    if own := [one for one in candidates if one.file is part.file]:
        return own[0]
    known = {word.lower() for word in (*words[part.file], *names.words(name))}

    def foreign(one: Part) -> list[str]:
        others = [word for word in words[one.file] if word.lower() not in known]
        return [word for word in others if not names.is_resolution(word)]

    def rank(one: Part) -> tuple[int, int, int]:
        shared = known.intersection(word.lower() for word in words[one.file])
        return len(foreign(one)), -len(shared), -one.file.ds.variables[one.name].size

    if not dated:  # Then the numbers in its name must tell its scene.
        candidates = [
            one for one in candidates if "".join(["a", *foreign(one)]).isalpha()
        ]
    if not candidates:
        raise ValueError(
            f"--where {name}: {part.file.path} has no such variable or band, and no "
            "input of its date has that name; add that file, or leave the scene out"
        )
    best, *others = sorted(candidates, key=rank)
    if others and (rank(others[0]) == rank(best) or (dated and foreign(best))):
        raise ValueError(
            f"--where {name} could be {best.file.path} or {others[0].file.path}; give "
            "more of its name, or leave out one of the files"
        )
    return best
