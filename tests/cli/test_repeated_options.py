"""No value on a command line is dropped for a later one."""

import click
import pytest

from batch.cases import invoke
from comerc.cli import COMMANDS, main


@pytest.mark.parametrize("name", COMMANDS)
def test_every_single_option_of_every_command_is_refused_twice(name):
    command = main.get_command(click.Context(main), name)
    for option in command.params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag = option.opts[0]
            done = invoke(name, flag, "1", f"{flag}=2")
            assert (done.exit_code, f"{flag} is given 2 times" in done.stderr) == (2, True)


def test_a_flag_twice_and_a_value_that_looks_like_an_option_drop_nothing(tmp_path):
    words = ["--dose", "--dose", "--overwrite", "--overwrite", "--uniform-density", 1]
    done = invoke("remap", *words, "--prescription", 2, "--out", tmp_path)
    assert "--dose: there is no such file" in done.stderr


def test_one_endpoints_tolerance_is_refused_twice():
    done = invoke("remap", "--tolerance", "max_abs=1", "--tolerance", "max_abs =2")
    assert (done.exit_code, "each endpoint once" in done.stderr) == (2, True)


def test_a_name_in_an_error_cannot_steer_the_terminal(tmp_path):
    done = invoke("accumulate", "a\x1b[2J\rb.csv", "--target", "t", "--out", tmp_path)
    assert r"a\x1b[2J\rb.csv" in done.stderr
