"""The dashboard in a real browser, and who may see it."""

import base64
import http.client
import re
import signal

import pytest
from conftest import HANG_SECONDS, ROOT, needs
from playwright.sync_api import expect

import covey

LONG_RUN = "--algo sac --env Pendulum-v1 --steps 1e7 --set log.every=200 --set eval={every=400,episodes=4}"
expect.set_options(timeout=1000 * HANG_SECONDS)
needs_chromium = needs("chromium", "chromium")


def tile(page, name):
    return page.locator(".tiles .card").filter(has=page.get_by_text(name, exact=True)).locator("b")


@needs_chromium
def test_the_live_page_follows_a_cluster_and_says_what_limits_it(sandbox, browse):
    shards = [sandbox.start("replay --listen 0") for _ in range(2)]
    learner = sandbox.start(f"learner --listen 0 --replay {shards[0].address},{shards[1].address} {LONG_RUN} --out run")
    page = browse(learner.dashboard)
    expect(page.locator("#limit")).to_contain_text("No actor or client is connected")

    for _ in range(2):
        sandbox.start(f"actor --learner {learner.address}")
    expect(page.locator("#actors tr")).to_have_count(3)
    expect(page.locator("#limit")).to_contain_text("The learner limits the run")
    for title in [
        "Distribution of returns",
        "critic_loss",
        "bias_mean",
        "updates_per_step",
        "steps_per_second",
        "policy_lag",
    ]:
        expect(page.locator("figure", has_text=title).locator("svg")).to_be_visible()
    expect(tile(page, "Updates a step")).to_have_text(re.compile(r"^(0\.9\d*|1)$"))

    shards[1].kill()
    expect(page.locator("#shards tr", has_text=shards[1].address)).to_contain_text("out of reach")
    expect(page.locator("#cut-off")).to_be_hidden()
    learner.kill()
    expect(page.locator("#cut-off")).to_be_visible()
    expect(page.locator("figure").first).to_be_visible()


@needs_chromium
def test_a_run_that_is_not_learning_says_why_while_it_lasts_and_afterwards(sandbox, browse):
    stuck = "train --env MountainCar-v0 --set warmup_hold=1 --set log.every=100 --set eval.episodes=1 --steps 1000"
    sandbox.succeed(f"{stuck} --out done")
    page = browse(sandbox.start("dashboard done --listen 0").dashboard)
    expect(page.locator(".advice")).to_contain_text("No reward has been seen yet")

    # This run stays live, since its only client stops halfway.
    spaces = "--set spaces={observation={shape=[1]},action={choices=2}} --set log.every=100"
    live = sandbox.start(f"train {spaces} --steps 1000 --listen 0 --out live")
    with covey.ActionStream(live.address) as stream:
        stream.reset([0])
        for _ in range(500):
            stream.step([0], 0)
        page = browse(live.dashboard)
        expect(page.locator(".advice")).to_contain_text("warmup_steps")
        assert "auto" not in page.locator("h1").inner_text()


@needs_chromium
def test_a_finished_run_shows_its_own_numbers_and_users_text_stays_text(sandbox, browse):
    name = '<img src=x onerror="document.title=1">'
    sandbox.succeed(f"train --algo dqn --env CartPole-v1 --steps 3000 --set eval.every=1000 --out '{name}'")
    with (sandbox.folder / name / "metrics.jsonl").open("a") as metrics:
        metrics.write('{"env_steps": 3000, "seconds": 9, "</svg><img src=y>": 1}\nnot JSON\n')
    page = browse(sandbox.start(f"dashboard '{name}' --listen 0").dashboard)
    assert page.locator("img").count() == 0 and page.title().startswith("100% dqn on CartPole-v1")
    assert all(text in page.inner_text("main") for text in [name, "</svg><img src=y>", "finished", "left out: 1"])
    shown = tile(page, "Evaluation return").inner_text()
    assert float(shown) == pytest.approx(sandbox.summary(name)["eval_return_mean"], rel=0.006)

    chart = page.locator("figure svg").first.bounding_box()
    page.mouse.move(chart["x"] + chart["width"] - 5, chart["y"] + 100)
    expect(page.locator("#readout")).to_contain_text(f"evaluation {shown} at 3,000")
    page.set_viewport_size({"width": 360, "height": 700})
    page.mouse.move(0, 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@needs_chromium
def test_what_an_environment_reports_is_drawn_and_its_keys_stay_text(sandbox, browse):
    sandbox.succeed("train --env quirks:Talkative-v0 --steps 300 --out run")
    page = browse(sandbox.start("dashboard run --listen 0").dashboard)
    for title in ["train_episode_length", "train_success_rate", "info_parts.<b>two</b>", "info_my_return_"]:
        expect(page.locator("figure", has_text=title).locator("svg")).to_be_visible()
    assert page.locator("figure b").count() == 0


@needs_chromium
def test_a_browser_gets_in_over_tls_with_the_token_as_its_password(sandbox, browse):
    sandbox.certificate()
    url = sandbox.start(
        f"train {LONG_RUN} --dashboard 0 --tls-cert cert.pem --tls-key key.pem", COVEY_TOKEN="a:b"
    ).dashboard
    assert url.startswith("https://")
    page = browse(url, ignore_https_errors=True, http_credentials={"username": "anyone", "password": "a:b"})
    expect(tile(page, "Steps")).not_to_have_text(tile(page, "Steps").inner_text())


def ask(url, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection(url.split("/")[2], timeout=HANG_SECONDS)
    connection.request(method, path, headers={name.replace("_", "-"): text for name, text in headers.items()})
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def test_pages_follow_the_tokens_of_the_grpc_services(sandbox):
    url = sandbox.start(f"train {LONG_RUN} --listen 0", COVEY_TOKEN="all", COVEY_WRITER_TOKEN="write").dashboard
    basic = {text: "Basic " + base64.b64encode(text.encode()).decode() for text in [":all", "all:", "x:write"]}
    cases = {"": 401, "Bearer al": 401, "Bearer write": 403, "Bearer all": 200, "Basic ?": 401}
    cases |= {basic[":all"]: 200, basic["all:"]: 401, basic["x:write"]: 403}
    for path in ["/", "/metrics"]:
        assert {header: ask(url, path, Authorization=header)[0] for header in cases} == cases
    assert ask(url, "/grpc.health.v1.Health/Check")[0] == 401
    assert ask(url, Authorization="Bearer all", Host="covey.example")[0] == 200
    sandbox.fail(f"train {LONG_RUN} --dashboard 0.0.0.0:0 --out open", 2, "give a token")
    assert not (sandbox.folder / "open").exists()


def test_without_a_token_no_web_site_can_read_a_page_or_make_a_call(sandbox):
    url = sandbox.start(f"train {LONG_RUN} --listen 0").dashboard
    assert [ask(url, Host=host)[0] for host in ["localhost:1", "[::1]:1", "rebound.example"]] == [200, 200, 403]
    assert ask(url, "/covey.v1.Learner/Join", "POST", Content_Type="application/grpc")[0] == 405
    assert [ask(url, path)[0] for path in ["/config.toml", "/../config.toml"]] == [404, 404]


def test_each_run_finds_a_port_for_its_page_unless_it_is_off(sandbox):
    urls = {sandbox.start(f"train {LONG_RUN} --out {name}").dashboard for name in "ab"}
    assert len(urls) == 2 and all("sac on Pendulum-v1" in ask(url)[1] for url in urls)
    quiet = sandbox.start("train --algo sac --env Pendulum-v1 --steps 600 --dashboard off --out c")
    quiet.exits_with(0)
    assert "dashboard" not in quiet.err.read_text()


@pytest.mark.parametrize("run", ["sac", "meanq"])
def test_runs_of_the_first_format_are_shown(sandbox, run):
    dashboard = sandbox.start(f"dashboard {ROOT}/tests/fixtures/format-1/{run} --listen 0")
    assert "critic_loss" in ask(dashboard.dashboard)[1]
    dashboard.send_signal(signal.SIGTERM)
    dashboard.exits_with(0)
    sandbox.fail("dashboard nowhere", 2, 'there is no run in "nowhere"')
