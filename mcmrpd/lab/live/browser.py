"""Opening a page in the browser of the user who ran sudo. Browsers refuse to run as root."""

import os
import pwd
import shutil
import subprocess
import sys


def open_if_any(url: str) -> None:
    """With $BROWSER, or else with xdg-open if there is a screen."""
    has_screen = "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    program = shutil.which(os.environ.get("BROWSER") or ("xdg-open" if has_screen else ""))
    if program is None:
        return
    try:
        user = pwd.getpwuid(int(os.environ.get("SUDO_UID", os.getuid())))
        names = {"HOME": user.pw_dir, "USER": user.pw_name, "LOGNAME": user.pw_name}
        subprocess.Popen(
            [program, url],
            env={"XDG_RUNTIME_DIR": f"/run/user/{user.pw_uid}", **os.environ, **names},
            user=user.pw_uid,
            group=user.pw_gid,
            extra_groups=os.getgrouplist(user.pw_name, user.pw_gid),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    except (OSError, KeyError, ValueError) as error:
        print(f"mcmrp-lab: cannot start {program}: {error}", file=sys.stderr)
