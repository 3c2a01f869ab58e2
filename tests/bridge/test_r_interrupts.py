import signal

import pytest

from spplus.bridge import session


@pytest.mark.slow
@pytest.mark.r
def test_ctrl_c_stops_r_and_leaves_it_usable(r, capfd):
    script = """tools::pskill(Sys.getpid(), tools::SIGINT)
    for (i in 1:1e7) sqrt(i)
    Sys.setenv(SPPLUS_WENT_ON = "yes")"""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            session.call("eval", session.keep("parse", text=script))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert session.call("Sys.getenv", "SPPLUS_WENT_ON")[0] == ""
    assert "Traceback" not in capfd.readouterr().err
