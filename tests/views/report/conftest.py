import shutil

import pytest

from loopwright import blocks as b

FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright, which drives Chromium, is not installed")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[f"--{flag}" for flag in FLAGS.split()])
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a local file. The test fails if the page reports an error, opens a dialog or asks for anything else."""
    page, faults, requests, visited = browser.new_page(viewport={"width": 1200, "height": 1400}), [], [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))

    def open_file(path):
        visited.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield open_file
    page.close()
    assert not faults and requests == visited


@pytest.fixture
def lag_loop(wired):
    """y = 1 - exp(-2 (t - 1)) after the step."""
    blocks = {"r": b.Step(1.0), "e": b.Sum("+-"), "k": b.Gain(2.0), "y": b.Integrator(), "scope": b.Scope(2)}
    return wired(blocks, "r e.in1", "e k y e.in2", "r scope.in1", "y scope.in2", stop=10.0, max_step=0.01)
