"""The tutorial's commands, with real daemons, print what the page says."""

import time

from tests.support.tutorial import BLOCK, PAGE, STEP, machines, outline


def test_every_command_of_the_tutorial_prints_what_it_shows():
    checked = 0
    with machines() as made:
        for language, text in BLOCK.findall(PAGE.read_text()):
            if language == "toml":
                made.write(text)
            for machine, command, shown in STEP.findall(text) if language == "console" else ():
                printed, deadline = made.run(machine, command), time.monotonic() + 90
                # A command that prints something changes nothing, and a reader would try it again.
                while shown and outline(printed) != outline(shown) and time.monotonic() < deadline:
                    time.sleep(0.3)
                    printed = made.run(machine, command)
                assert outline(printed) == outline(shown), f"{machine}# {command}\n{printed}"
                checked += bool(shown)
    assert checked >= 12
