"""Runs the examples on a throwaway server, and checks their plans and the manual's pages about them."""

import argparse
import difflib
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from harness.folders import CHECKOUT, user_cache
from harness.server import SUPERUSER, Server

EXAMPLES = CHECKOUT / "examples"
FRAMEWORKS = CHECKOUT / "docs/frameworks.md"
TUTORIAL = CHECKOUT / "docs/tutorial-text.md"

# The tolerance of each call of `check` in a recipe.
RECIPES = {
    "with_langchain.py": [0.99],
    "with_langchain_pgvector.py": [0.99],
    "with_llamaindex.py": [0.99],
    "with_django.py": [0.99],
    "with_sqlalchemy.py": [0.99],
    "with_supabase.py": [0.99, 0.99],
    "with_vecs.py": [0.99],
    "with_asyncpg.py": [0.99],
    "with_node.mjs": [0.99],
    "with_pgbouncer.py": [0.99, 0.95],
}
SEARCHES_IN_A_CHECK = 200
TUTORIAL_SCRIPT = "tutorial_text.py"

SETTINGS = {
    "fsync": "off",
    "log_line_prefix": "[%p] ",
    "shared_preload_libraries": "auto_explain",
    "auto_explain.log_min_duration": "0",
    "auto_explain.log_analyze": "on",
    "auto_explain.log_timing": "off",
    "auto_explain.log_nested_statements": "on",
    "auto_explain.log_parameter_max_length": "0",
}
DECIMAL = re.compile(r"\d+\.\d+")
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


class Failure(Exception):
    pass


def new_database(server: Server, name: str) -> str:
    """Makes a database and returns its user: an ordinary role, but for Django, whose migration makes the extension."""
    with server.connect() as db:
        db.execute(f"CREATE ROLE {name} LOGIN")
        db.execute(f"CREATE DATABASE {name} OWNER {name}")
    if name == "with_django":
        return SUPERUSER
    with server.connect(name) as db:
        db.execute("CREATE EXTENSION dbin_vector CASCADE")
    return name


@contextmanager
def pgbouncer(server: Server, server_port: int, name: str) -> Iterator[int]:
    """The port of a PgBouncer whose clients all share one server connection."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
    users, settings, log = (server.home / f"pgbouncer.{kind}" for kind in ("users", "ini", "log"))
    users.write_text(f'"{name}" ""\n')
    settings.write_text(
        f"[databases]\n{name} = host=127.0.0.1 port={server_port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = trust\nauth_file = {users}\npool_mode = transaction\ndefault_pool_size = 1\n"
    )
    # It refuses to run as root.
    command = ["/usr/sbin/pgbouncer", *(["--user", server.home.owner()] if os.geteuid() == 0 else []), str(settings)]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            deadline = time.monotonic() + 30
            while "process up" not in log.read_text():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise Failure(f"PgBouncer did not start:\n{log.read_text()}")
                time.sleep(0.05)
            yield port
        finally:
            process.terminate()


def run(file: str, server: Server, server_port: int, environment: Path) -> str:
    """What the example prints in a new database."""
    name = Path(file).stem
    user = new_database(server, name)
    # A framework's warning, such as that it has found no index, is a fault of the recipe.
    python = [str(environment / "bin/python"), "-W", "error::UserWarning"]
    command = [*(["node"] if file.endswith(".mjs") else python), str(EXAMPLES / file)]
    with pgbouncer(server, server_port, name) if name == "with_pgbouncer" else nullcontext(server_port) as port:
        variables = {
            **os.environ,
            "DATABASE_URL": f"postgresql://{user}@127.0.0.1:{port}/{name}",
            "FASTEMBED_CACHE_PATH": str(user_cache() / "models"),
        }
        try:
            done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=900, check=False)
        except subprocess.TimeoutExpired as error:
            raise Failure(error) from None
    if done.returncode != 0:
        raise Failure(done.stdout + done.stderr)
    return done.stdout


def with_plans(printed: str, log: str, tolerances: list[float]) -> str:
    """A recipe's output, with the plan before each check's line. Every search must have used the index."""
    logged = re.findall(r"^\[\d+\] LOG:  duration: .* plan:\n((?:\t.*\n)+)", log, re.M)
    plans = [plan for plan in logged if re.search(r"(Order By|Sort Key): .*<=>", plan)]
    if len(plans) != SEARCHES_IN_A_CHECK * len(tolerances):
        raise Failure(f"the server saw {len(plans)} searches, in {len(tolerances)} checks")
    lines = []
    for number, (tolerance, verdict) in enumerate(zip(tolerances, printed.splitlines(), strict=True)):
        searches = plans[number * SEARCHES_IN_A_CHECK :][:SEARCHES_IN_A_CHECK]
        for place, plan in enumerate(searches, 1):
            if "Custom Scan (dbin)" not in plan or f"Target: tolerance {tolerance}\n" not in plan:
                raise Failure(f"search {place} did not use the index at a tolerance of {tolerance}:\n{plan}")
        stopped_early = [plan for plan in searches if "Stop Reason: target met" in plan]
        if not stopped_early:
            raise Failure(f"no search stopped early. The last:\n{searches[-1]}")
        # Vectors are long, and LangChain's ids are random.
        plan = re.sub(r"'[^']*'(?=::(vector|uuid))", "'…'", stopped_early[-1])
        scan = plan[plan.index("Custom Scan (dbin)") : plan.index("Stop Reason")]
        lines += re.findall(r"Custom Scan \(dbin\) on \w+|  (?:Filter|Radius Cond|Target): .*", scan)
        lines.append(verdict)
    return "".join(f"{line}\n" for line in lines)


def section_on(file: str) -> str:
    """The part of the manual that links to the example."""
    if file == TUTORIAL_SCRIPT:
        return TUTORIAL.read_text()
    sections = [text for text in FRAMEWORKS.read_text().split("\n## ") if f"(../examples/{file})" in text]
    if len(sections) != 1:
        raise Failure(f"{len(sections)} sections of {FRAMEWORKS.name} link to it")
    return sections[0]


def unindented(code: str) -> str:
    return "".join(f"\n{line.strip()}" for line in code.splitlines()) + "\n"


def check_code(section: str) -> None:
    """Each paragraph of code must be whole lines of a file that the section links to."""
    files = re.findall(r"\(\.\./examples/([^)]+)\)", section)
    sources = [unindented((EXAMPLES / file).read_text()) for file in files]
    for language, code in FENCE.findall(section):
        for paragraph in code.split("\n\n") if language not in ("text", "sh") else []:
            if not any(unindented(paragraph) in source for source in sources):
                raise Failure(f"the manual has code that is not in {' or '.join(files)}:\n{paragraph}")


def is_close(shown: str, output: str) -> bool:
    """A model's arithmetic differs between processors, and the audit's figures depend on when it ran."""
    pairs = zip(DECIMAL.findall(shown), DECIMAL.findall(output), strict=True)
    return DECIMAL.split(shown) == DECIMAL.split(output) and all(abs(float(a) - float(b)) < 0.05 for a, b in pairs)


def check_output(section: str, output: str, exactly: bool) -> None:
    shown = "".join(text for language, text in FENCE.findall(section) if language == "text")
    if not (shown == output if exactly else is_close(shown, output)):
        changes = difflib.unified_diff(shown.splitlines(True), output.splitlines(True), "manual", "output")
        raise Failure(f"the manual shows other output:\n{''.join(changes)}")


def main() -> None:
    known = [*RECIPES, TUTORIAL_SCRIPT]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=known, help=f"all by default: {', '.join(known)}")
    files = parser.parse_args().files
    if unknown := {*files, *(path.name for path in EXAMPLES.glob("with_*"))} - {*known}:
        parser.error(f"not in RECIPES: {', '.join(sorted(unknown))}")

    made = subprocess.run([EXAMPLES / "environment"], check=True, stdout=subprocess.PIPE, text=True)
    failed = []
    with Server.throwaway(18, SETTINGS) as server:
        port = server.listen_on_loopback()
        for file in files:
            print(f"== {file}", flush=True)
            try:
                start = server.log_size()
                output = run(file, server, port, Path(made.stdout.strip()))
                if file in RECIPES:
                    output = with_plans(output, server.log(start), RECIPES[file])
                print(output, flush=True)
                check_code(section_on(file))
                check_output(section_on(file), output, exactly=file in RECIPES)
            except Failure as failure:
                print(f"FAILED: {failure}\n", flush=True)
                failed.append(file)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
    print(f"All {len(files)} passed.")


if __name__ == "__main__":
    main()
