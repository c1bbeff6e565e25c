import threading
from urllib.request import ProxyHandler, build_opener

import pytest
from distributed import Client

import rebk_dask as rk
from rebk_dask.monitoring import feed, registry
from tests.helpers import (
    ENDLESS,
    assert_clean,
    assert_solves,
    make_system,
    patched_workers,
    wait_until,
)

A, b = make_system(300, 60)


@pytest.fixture
def every_check_is_sent(client):
    with patched_workers(client, lambda patch: patch.setattr(feed, "_INTERVAL", 0)):
        yield


def test_the_curve_grows_in_a_browser(page, client, tmp_path, every_check_is_sent):
    store, checks = (
        rk.prepare(A, tmp_path / "<img src=x>.zarr", block_size=(50, 60)),
        threading.Semaphore(3),
    )
    run = rk.submit(
        store,
        b,
        method="accelerated",
        client=client,
        callback=lambda _: checks.acquire(timeout=60) and None,
    )

    def wait_for_points(least):
        curve = "document.querySelector('.rebk-card')?.querySelector('.error_estimate')"
        running = "document.querySelector('.rebk-card')?.innerText.includes('running')"
        page.wait_for_function(f"{running} && {curve}?.points.length >= {least}")
        return page.evaluate(f"{curve}.points.length")

    while run.progress is None and not run.done():
        page.wait_for_timeout(50)
    page.goto(client.dashboard_link)
    page.goto(page.locator("a[href$='rebk']").first.evaluate("link => link.href"))
    early = wait_for_points(2)
    assert "time remaining" in page.locator(".rebk-card").first.inner_text()
    checks.release(5)
    assert wait_for_points(early + 3) > early
    checks.release(999)
    assert_solves(run.result(), A, b)
    card = page.locator(".rebk-card").first
    card.get_by_text("converged").wait_for()
    for words in ("<img src=x>.zarr", "GB/s", "started", " UTC", "tolerance", "short recurrence"):
        assert words in card.inner_text()
    assert not page.locator("img").count()


def test_a_card_has_the_name_and_the_true_state(page, client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        run = rk.submit(A, b, client=other, **ENDLESS)
        rk.submit(A, b, client=other, name="<i>kept</i>", **ENDLESS)
        wait_until(lambda: run.progress)
    page.goto(client.dashboard_link.replace("/status", "/rebk"))
    cards = page.locator(".rebk-card")
    cards.filter(has_text="ended with its client").first.wait_for()
    kept = cards.filter(has_text="<i>kept</i>: A (300 × 60)")
    kept.get_by_text("running").wait_for()
    assert not page.locator("button, form, input").count()
    rk.attach("<i>kept</i>", client=client).forget()
    kept.wait_for(state="detached")
    assert_clean(client)


def test_progress_is_published_as_events(client):
    result = rk.solve(A, b, method="accelerated", client=client)
    events = [event for _, event in client.get_events("rebk")]
    own = [event for event in events if event["solve"] == events[-1]["solve"]]
    assert [record["passes"] for event in own for record in event["records"]] == [
        r.passes for r in result.history
    ]
    assert own[-1]["status"] == "converged"
    address = client.dashboard_link.replace("/status", "/rebk")
    assert "converged" in build_opener(ProxyHandler({})).open(address).read().decode()


def test_the_pages_memory_is_bounded():
    plugin = registry.Registry()
    for number in range(3000):
        records = [{"elapsed": 7 * number + k} for k in range(7)]
        run, status = (number, "converged") if number % 2 else (0, "running")
        plugin.log_event("rebk", {"solve": run, "status": status, "records": records})
    assert len(plugin.solves) == 21
    assert 200 < len(plugin.solves[0]["records"]) <= 400


def test_a_broken_page_never_fails_a_solve(client, monkeypatch):
    for name in ("register_plugin", "log_event"):
        monkeypatch.setattr(client, name, lambda *_: 1 / 0)
    assert_solves(rk.solve(A, b, client=client), A, b)
