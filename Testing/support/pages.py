"""What the tests of the report ask of a page in the browser."""

_LISTEN = """() => {
  const box = document.body.appendChild(document.createElement("textarea"));
  box.focus();
  box.onpaste = ({ clipboardData }) => {
    const marked = new DOMParser().parseFromString(clipboardData.getData("text/html"), "text/html");
    const cells = [...marked.querySelectorAll("th, td")].map((cell) => cell.textContent);
    window.pasted = [clipboardData.getData("text/plain"), cells];
    box.remove();
  };
}"""


def pasted(page):
    """The clipboard as plain text, and as the cells that a word processor would get."""
    page.evaluate(_LISTEN)
    page.keyboard.press("ControlOrMeta+V")
    return page.evaluate("window.pasted")
