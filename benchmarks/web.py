"""The ward view in Chromium: how smooth it is, what it costs, and how soon it admits a silence.

    python -m benchmarks.web                    # 50 subjects, 60 s
    python -m benchmarks.web --subjects 100 --duration 20 --screenshot ward.png

The window is 1920 by 1080 and is drawn without a GPU. Every tenth subject has an alarm.
"""

import argparse
import asyncio
import sys
import time

import numpy as np
from playwright.async_api import async_playwright

from tests.support.browser import chromium_path, launch_chromium
from tests.support.web import Feed, serving

BLANK_TARGET_S = 3.0

WATCH_FRAMES = """(durationMs) => new Promise((done) => {
  const canvases = [...document.querySelectorAll(".tile .trace")];
  const inView = canvases.filter((canvas) => canvas.getBoundingClientRect().bottom <= innerHeight);
  const painted = new Map(inView.map((canvas) => [canvas, new Set()]));
  const times = [];
  const { clearRect } = CanvasRenderingContext2D.prototype;
  CanvasRenderingContext2D.prototype.clearRect = function (...area) {
    painted.get(this.canvas)?.add(times.length);
    clearRect.apply(this, area);
  };
  const frame = (now) => {
    times.push(now);
    if (now - times[0] < durationMs) requestAnimationFrame(frame);
    else done({ times, steps: [...painted.values()].map((frames) => frames.size) });
  };
  requestAnimationFrame(frame);
})"""

WATCH_RATE = """async (subject) => {
  const tile = [...document.querySelectorAll(".tile")]
    .find((each) => each.querySelector(".name").textContent === subject);
  const rate = tile.querySelector(".rate");
  while (!/\\d/.test(rate.textContent)) await new Promise(requestAnimationFrame);
  window.blanked = new Promise((done) => {
    const check = () => /\\d/.test(rate.textContent) || done(Date.now() / 1000);
    new MutationObserver(check).observe(rate, { childList: true });
  });
}"""


async def processor_share(work):
    began_s, used_s = time.monotonic(), time.process_time()
    result = await work
    return result, (time.process_time() - used_s) / (time.monotonic() - began_s)


async def measure_frames(page, duration_s):
    session = await page.context.browser.new_browser_cdp_session()

    async def browser_used_s():
        processes = (await session.send("SystemInfo.getProcessInfo"))["processInfo"]
        return sum(process["cpuTime"] for process in processes)

    before_s = await browser_used_s()
    frames, monitor_share = await processor_share(page.evaluate(WATCH_FRAMES, duration_s * 1000))
    browser_share = (await browser_used_s() - before_s) / duration_s
    gaps_ms, steps = np.diff(frames["times"]), np.array(frames["steps"]) / duration_s
    print(f"tiles in view        {len(steps)}")
    print(f"frames a second      {1000 / gaps_ms.mean():.1f}")
    print(f"between frames       p99 {np.percentile(gaps_ms, 99):.0f} ms, most {gaps_ms.max():.0f}")
    print(f"trace steps a second median {np.median(steps):.1f}, slowest tile {steps.min():.1f}")
    print(f"browser's processor  {browser_share:.0%} of a core")
    return monitor_share


async def seconds_to_blank(page, subject, stop):
    await page.evaluate(WATCH_RATE, subject)
    stopped_at = time.time()
    stop()
    return await page.evaluate("window.blanked") - stopped_at


async def main(options):
    feeds = [
        # Different head starts keep the patients from all drawing their signal at one moment.
        Feed(f"bed-{n}", 16 + n % 40 / 10, seed=n, heart_rate_bpm=55 + n % 45 if n % 10 else 130)
        for n in range(1, options.subjects + 1)
    ]
    async with serving(*feeds) as site, async_playwright() as playwright:
        _, unwatched_share = await processor_share(asyncio.sleep(min(options.duration, 12)))
        browser = await launch_chromium(playwright)
        page = await browser.new_page(viewport={"width": 1920, "height": 1080})
        await page.goto(site.url + "#ward")
        await asyncio.sleep(5)
        watched_share = await measure_frames(page, options.duration)
        print(
            f"monitor's processor  {watched_share:.0%} of a core, {unwatched_share:.0%} unwatched"
        )
        if options.screenshot:
            await page.screenshot(path=options.screenshot)
        first, last = feeds[0], feeds[-1]
        data_s = await seconds_to_blank(page, first.subject, lambda: setattr(first, "until_s", 0))
        hang_s = await seconds_to_blank(page, last.subject, lambda: time.sleep(5))
        print(f"numbers blank        {data_s:.2f} s after the data stops")
        print(f"                     {hang_s:.2f} s after the server hangs")
        await browser.close()
    return max(data_s, hang_s) > BLANK_TARGET_S


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=50, help="two or more")
    parser.add_argument("--duration", type=float, default=60, help="seconds")
    parser.add_argument("--screenshot", help="save the ward view as this PNG file")
    if chromium_path() is None:
        sys.exit("Chromium is not on PATH.")
    sys.exit(asyncio.run(main(parser.parse_args())))
