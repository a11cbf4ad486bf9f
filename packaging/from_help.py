"""Usage: from_help.py TENURE FOLDER

Writes the manual page and the bash and zsh completions from what `TENURE ... --help` prints.
"""

import re
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

HERE = Path(__file__).parent
MODES = ["write-through", "write-back", "write-around", "pass-through"]


@dataclass
class Entry:
    """One row of a table in the help: a flag, a positional argument or a command."""

    head: str
    text: str

    @property
    def name(self):
        return self.head.split()[0].split(",")[-1].split("{")[0]

    @property
    def value(self):
        return " ".join(word for word in self.head.split()[1:] if word not in ("REQUIRED", "..."))

    @property
    def choices(self):
        return MODES if self.value == "MODE" else []


@dataclass
class Command:
    words: list
    summary: str = ""
    usage: str = ""
    footer: str = ""
    tables: dict = field(default_factory=lambda: {"Positionals": [], "Options": [], "Subcommands": []})

    @property
    def name(self):
        return " ".join(self.words)


def parse_help(words, text):
    command = Command(words)
    head, _, rest = text.partition("Usage: ")
    command.summary = head.strip()
    command.usage, *lines = rest.splitlines()
    table = None
    for number, line in enumerate(lines):
        if line.removesuffix(":") in command.tables:
            table = command.tables[line.removesuffix(":")]
        elif re.match(r"  \S", line):
            head, _, description = line.strip().partition("  ")
            table.append(Entry(head, description.strip()))
        elif line.startswith("   "):
            table[-1].text = f"{table[-1].text} {line.strip()}".strip()
        elif line:
            command.footer = "\n".join(lines[number:]).strip()
            break
    return command


def all_commands(program, words=("tenure",)):
    text = subprocess.check_output([program, *words[1:], "--help"], text=True)
    command = parse_help(list(words), text)
    yield command
    for entry in command.tables["Subcommands"]:
        yield from all_commands(program, (*words, entry.name))


def roff(text):
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = re.sub(r"[^\x00-\x7f]", lambda match: rf"\[u{ord(match[0]):04X}]", text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def manual_section(command):
    yield f'.SS "{roff(command.usage)}"'
    yield roff(command.summary)
    for entry in command.tables["Positionals"] + command.tables["Options"]:
        if entry.name != "--help":
            value = rf" \fI{roff(entry.value)}\fR" if entry.value not in ("", entry.name) else ""
            required = " (required)" if "REQUIRED" in entry.head else ""
            yield from [".TP", rf"\fB{roff(entry.name)}\fR{value}{required}", roff(entry.text)]
    # Prose is refilled; a paragraph with indented lines is an example or a table.
    for paragraph in filter(None, command.footer.split("\n\n")):
        verbatim = re.search(r"(?m)^ ", paragraph)
        yield from [".PP", ".nf", roff(paragraph), ".fi"] if verbatim else [".PP", roff(paragraph)]


def fill(template, **parts):
    text = (HERE / template).read_text()
    for name, lines in parts.items():
        text = text.replace(f"@{name}@", "\n".join(lines))
    return text


def bash_completion(commands):
    def row(key, words):
        return f"    ['{key}']='{' '.join(words)}'"

    def names(table):
        return [row(c.name, [entry.name for entry in c.tables[table]])
                for c in commands if c.tables[table]]

    values = [row(f"{c.name} {flag.name}", flag.choices)
              for c in commands for flag in c.tables["Options"] if flag.value]
    return fill("tenure.bash.in", COMMANDS=names("Subcommands"), FLAGS=names("Options"),
                VALUES=values)


def zsh_function(command):
    def quoted(text):
        return "'" + text.replace("'", "'\\''") + "'"

    function = "_" + "_".join(command.words)
    specs = []
    for flag in command.tables["Options"]:
        description = re.sub(r"([][\\])", r"\\\1", flag.text)
        action = f"({' '.join(flag.choices)})" if flag.choices else "_files"
        value = ":" + flag.value.replace(":", r"\:") + ":" + action if flag.value else ""
        specs.append(quoted(f"{'*' if '...' in flag.head else ''}{flag.name}[{description}]{value}"))
    children = " ".join(entry.name for entry in command.tables["Subcommands"])
    specs += [f"'1:command:({children})'", "'*::argument:->child'"] if children else ["'*:file:_files'"]
    yield f"{function}() {{"
    yield "  local curcontext=$curcontext state state_descr line; typeset -A opt_args"
    yield "  _arguments -C \\\n    " + " \\\n    ".join(specs)
    if children:
        yield f"  [[ $state == child ]] && (( $+functions[{function}_$line[1]] )) && {function}_$line[1]"
    yield "}"


def main(program, folder):
    commands = list(all_commands(program))
    version = subprocess.check_output([program, "--version"], text=True).strip()
    sections = [line for command in commands[1:] for line in manual_section(command)]
    zsh = [line for command in commands for line in zsh_function(command)]
    Path(folder, "tenure.8").write_text(fill("tenure.8.in", VERSION=[version], COMMANDS=sections))
    Path(folder, "tenure.bash").write_text(bash_completion(commands))
    Path(folder, "tenure.zsh").write_text("\n".join(["#compdef tenure", *zsh, '_tenure "$@"\n']))


if __name__ == "__main__":
    main(*sys.argv[1:])
