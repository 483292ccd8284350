// Copies tables, and turns subjects' ids into links.

const STARTS_FORMULA = /^\s*["=+\-@]./s;
const PLAIN_NUMBER = /^[+-]?[\d,]*\.?\d+(e[+-]?\d+)?%?$/;
// As in "+1.2 mm (-0.3 to +2.7)". A formula that does anything needs other signs, or a call.
const MEASUREMENT = /^[+-]\d(?!.*[\p{L}_.][\p{L}\d_.]*\()[\p{L}\p{N}\s.,;%°±()\/+−–-]*$/u;

// A spreadsheet must take no cell for a formula, and a word processor must show each as it is here.
function clipboardForms(table) {
  const rows = [...table.rows].map((row) => [...row.cells].map((cell) => [cell, cell.textContent.replace(/\s+/g, " ")]));
  const isRisky = (text) => STARTS_FORMULA.test(text) && !PLAIN_NUMBER.test(text);
  const plain = rows.map((row) => row.map(([, text]) => (isRisky(text) ? `'${text}` : text)).join("\t")).join("\n");
  const copied = ([cell, text]) => {
    const made = element(cell.tagName, {}, isRisky(text) && !MEASUREMENT.test(text) ? `\u2060${text}` : text); // which has no width
    const asText = PLAIN_NUMBER.test(text) && cell.cellIndex ? "" : ';mso-number-format:"\\@"';
    made.setAttribute("style", `text-align:${getComputedStyle(cell).textAlign};padding:2px 6px;border-bottom:1px solid #999${asText}`);
    return made;
  };
  const marked = element("table", { style: "border-collapse:collapse" }, ...rows.map((row) => element("tr", {}, ...row.map(copied))));
  return { "text/plain": plain, "text/html": `<meta charset="utf-8">${marked.outerHTML}` };
}

// By the copy event, since a page that is opened as a file may have no navigator.clipboard.
function copyTable(button) {
  const forms = clipboardForms(button.closest(".table").querySelector("table"));
  const fill = (event) => {
    for (const [type, text] of Object.entries(forms)) event.clipboardData.setData(type, text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  button.textContent = document.execCommand("copy") ? "Copied" : "Not allowed to copy";
  document.removeEventListener("copy", fill);
  setTimeout(() => (button.textContent = "Copy"), 2000);
}

// Matches these ids where they stand alone, and not within a word or a number.
function idPattern(ids) {
  const any = ids.sort((a, b) => b.length - a.length).map((id) => id.replace(/[\\^$.*+?()[\]{}|\/]/g, "\\$&"));
  return ids.length ? new RegExp(`(?<![\\p{L}\\p{N}_-]|\\d[.,])(${any.join("|")})(?![\\p{L}\\p{N}_%-]|[.,]\\d| mm)`, "u") : null;
}

function linkIds(place, pattern) {
  for (const node of [...place.childNodes].filter((each) => pattern && each.nodeType === Node.TEXT_NODE)) {
    const link = (id) => element("a", { href: "#viewer", className: "id", onclick: (event) => (event.preventDefault(), showSubject(id, place)) }, id);
    const pieces = node.data.split(pattern);
    if (pieces.length > 1) node.replaceWith(...pieces.map((piece, n) => (n % 2 ? link(piece) : piece)));
  }
}

// An id such as "12" or "a" is linked only where a subject is known to be meant.
function startTables() {
  for (const button of document.querySelectorAll(".copy")) button.onclick = () => copyTable(button);
  const among = (ids) => idPattern(ids.filter((id) => shownFor.has(id)));
  for (const note of document.querySelectorAll("[data-subjects]")) linkIds(note, among(JSON.parse(note.dataset.subjects)));
  for (const cell of document.querySelectorAll("td")) {
    const header = cell.closest("table").rows[0].cells[cell.cellIndex]?.textContent ?? "";
    if (/\b(subject|person|scan|visit)$/.test(header)) linkIds(cell, among([cell.textContent, cell.textContent.match(/\((.*)\)$/)?.[1]]));
  }
  const names = new Set(scene.structures.map(({ name }) => name));
  const unmistakable = idPattern([...shownFor.keys()].filter((id) => /\p{L}/u.test(id) && /[\d_]/.test(id) && !names.has(id)));
  for (const place of document.querySelectorAll("main :is(td, li, p, figcaption):not(#viewer *)")) linkIds(place, unmistakable);
}
