"""Remake report.png from a page: PYTHONPATH=tests python docs/report_picture.py DIR/report.html"""

import io
import sys
from pathlib import Path

from PIL import Image

from support.browser import chromium, drawn

with chromium() as browser:
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.set_default_timeout(0)
    page.goto(Path(sys.argv[1]).resolve().as_uri())
    drawn(page)
    box = page.locator("#map-analysis").bounding_box()
    top = {"x": 0, "y": 0, "width": 1400, "height": box["y"] + box["height"] + 6}
    picture = Image.open(io.BytesIO(page.screenshot(clip=top, full_page=True)))
picture.convert("RGB").quantize(256).save(Path(__file__).with_name("report.png"), optimize=True)
