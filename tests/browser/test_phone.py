"""What only a narrow screen or a finger shows."""

import pytest
from gestures import swipe
from playwright.sync_api import expect

BRIEFLY = 5000  # milliseconds, for a page that has already loaded


@pytest.fixture
def phone(new_reader):
    return new_reader("phone", has_touch=True, is_mobile=True)


def test_a_swipe_moves_a_slider_only_along_its_track(phone):
    page = phone.open("chapters/index.html")
    control = page.get_by_role("slider")
    start = control.input_value()

    def left_end():
        control.evaluate("control => control.scrollIntoView({block: 'center'})")
        box = control.bounding_box()
        return box["x"] + 10, box["y"] + box["height"] / 2

    swipe(page, *left_end(), right=control.bounding_box()["width"])
    end = control.get_attribute("max")
    assert control.input_value() == end != start

    x, y = left_end()
    swipe(page, x, y, down=-150)
    assert control.bounding_box()["y"] < y - 100, "the page did not scroll"
    assert control.input_value() == end
    expect(page.locator(".book-slider")).to_contain_text(f"k = {end}", timeout=BRIEFLY)


def test_nothing_floats_over_the_foot_of_the_screen(phone):
    page = phone.open("chapters/index.html")
    for top in (600, 300):  # The theme's button would appear on the way back up.
        page.evaluate("top => scrollTo(0, top)", top)
        page.wait_for_timeout(200)
    assert page.evaluate("""() => {
        const heights = Array.from({length: 20}, (_, i) => innerHeight - 5 - 10 * i);
        return heights.every(y => document.elementFromPoint(innerWidth / 2, y).closest("main"));
    }""")


def test_the_contents_close_on_the_chosen_section(phone):
    page = phone.open("chapters/running.html")
    page.locator("button.secondary-toggle").tap()
    page.locator("dialog[open] a[href='#limits']").tap()
    expect(page.locator("dialog[open]")).to_have_count(0, timeout=BRIEFLY)
    expect(page.locator("#limits > :is(h2, h3)")).to_be_in_viewport(timeout=BRIEFLY)


def test_table_one_keeps_its_row_labels_as_it_scrolls(phone):
    page = phone.open("chapters/table1.html")
    box = page.locator(".pst-scrollable-table-container", has_text="NLP, printed").first
    box.scroll_into_view_if_needed()
    assert box.evaluate("box => { box.scrollLeft = box.scrollWidth; return box.scrollLeft }") > 50
    row = box.locator("tbody tr").first
    for cell in (row.locator("td").first, row.locator("td").last):
        expect(cell).to_be_in_viewport(ratio=0.95, timeout=BRIEFLY)


def test_a_figure_can_be_enlarged_without_widening_the_page(phone):
    page = phone.open("chapters/batch.html")
    figure = page.locator("article img").first
    fitted = figure.bounding_box()["width"]
    page.get_by_role("button", name="Enlarge").first.tap(timeout=BRIEFLY)
    assert figure.bounding_box()["width"] > 1.5 * fitted
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    page.get_by_role("button", name="Fit to screen").tap()
    assert figure.bounding_box()["width"] == fitted
