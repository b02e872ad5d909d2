"""What a reader does with a plot, in a real browser."""


def point_in(plot, share):
    """Return the place on the screen that lies at this share of a plot's width."""
    plot.scroll_into_view_if_needed()
    area = plot.locator(".nsewdrag").first.bounding_box()
    return area["x"] + share * area["width"], area["y"] + area["height"] / 2


def drag_across(page, plot, start, stop):
    page.mouse.move(*point_in(plot, start))
    page.mouse.down()
    page.mouse.move(*point_in(plot, stop), steps=4)
    page.mouse.up()


def time_range_s(plot):
    return plot.evaluate("plot => plot.layout.xaxis.range")


def drawn(plot, name):
    """Return the points of a line, as Plotly has them."""
    find = (
        "(plot, name) => plot._fullData.filter(t => t.name == name).map(t => [[...t.x], [...t.y]])"
    )
    (points,) = plot.evaluate(find, name)
    return points
