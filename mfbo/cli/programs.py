"""Find what a command runs. Every other name in it means a file in the run's own folder."""

import os
import re
import shutil
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

Word = str | Path  # a text may have placeholders. A path is final, even if it has braces

_INTERPRETER = re.compile(
    r"(?i)(?:(?:i|pv)?python|py|pypy|pvbatch|(?:ba|da|z|k|c|tc)?sh|perl|ruby|julia|Rscript|octave"
    r"|octave-cli|java|node|lua|tclsh|pwsh|powershell|g?awk|gnuplot)[\d.]*(?:\.exe)?"
)


class Programs:
    """`own` are the files in a run's folder. Unless `is_local`, a node finds the programs."""

    def __init__(self, home: Path, own: Collection[Path], *, is_local: bool) -> None:
        self.home, self.own, self.is_local = home, own, is_local
        self.named: set[str] = set()  # the programs and scripts that run from where they lie
        self.installed: dict[str, Path] = {}  # the programs on the PATH, but for interpreters

    def located(self, step: Sequence[str]) -> list[Word]:
        """Return a step with full paths to its program and script, or raise `ValueError`."""
        program, *arguments = step
        words = [self._program(program)]
        awaits_script = bool(_INTERPRETER.fullmatch(Path(program).name))
        has_script = not awaits_script and self._is_beside(program)
        for word in arguments:
            name = word.rpartition("=")[2] if word.startswith("-") else word
            if not self._is_beside(name):
                words.append(word)
            elif awaits_script and word == name:
                self.named.add(name)
                words.append(self.home / name)
                has_script = True
            else:
                raise ValueError(
                    f"The command names {name}, which lies beside the study file, but each run has "
                    f'a folder of its own. If the solver reads that file, add files = ["{name}"] '
                    f'for a copy, or write "{{study_folder}}/{name}" for the file itself. If the '
                    "solver writes it, move the old one away."
                )
            if not word.startswith("-"):  # as after "mpirun -np 4". A mesh has nodes, too
                is_interpreter = word != "node" and _INTERPRETER.fullmatch(Path(word).name)
                awaits_script = bool(is_interpreter) and not has_script
        return words

    def _is_beside(self, name: str) -> bool:
        is_relative = bool(name) and not os.path.isabs(name)
        return is_relative and Path(name) not in self.own and os.path.isfile(self.home / name)

    def _program(self, name: str) -> Word:
        if Path(name) in self.own:
            return os.path.join(os.curdir, name)
        own = name.removeprefix("{study_folder}/")
        self.named.add(own)
        if own != name:
            return _found(str(self.home / own), self.home) if self._must_exist(own) else name
        if not self._must_exist(name):
            return name
        path = _found(name, self.home)
        if not (self.home / name).is_file() and not _INTERPRETER.fullmatch(Path(name).name):
            self.installed[name] = path
        return path

    def _must_exist(self, name: str) -> bool:
        return self.is_local or (self.home / name).is_file()


def _found(name: str, home: Path) -> Path:
    """Return a full path. Only a search of folders tries .exe and .bat on Windows."""
    if found := shutil.which(home / name) or shutil.which(name, path=home) or shutil.which(name):
        return Path(os.path.abspath(found))
    if name in ("python", "python3"):
        return Path(sys.executable)
    if (home / name).is_file():
        raise ValueError(f"The program {name!r} is not executable.")
    raise ValueError(f"The program {name!r} is neither beside the study file nor on the PATH.")
