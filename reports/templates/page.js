"use strict";
// Sorts, filters and folds tables, and keeps the reader's view. Without scripts every row is simply shown.
const FOLD = 15;
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "base" });
const folds = [...document.querySelectorAll("details")];
const foldAll = document.querySelector(".fold-all button");

// The view lives in the history entry, so that it survives Back and a reload, also in a local file.
const view = { ...history.state };
function remember() {
  try {
    history.replaceState(view, "");
  } catch {
    // Browsers limit how often this may be called. The next change saves everything.
  }
}

// Names an element by its section, which still holds when the next report has replaced the page.
function viewKey(element, selector) {
  const section = element.closest("section");
  return `${section.id} ${selector} ${[...section.querySelectorAll(selector)].indexOf(element)}`;
}

// Gives a cell's number, ISO date or text. In a table of ours, a cell without a class holds a number.
function cellValue(cell) {
  const isKeyed = "key" in cell.dataset;
  const text = isKeyed ? cell.dataset.key : cell.textContent.trim().replace(/^\u2013$/, "");
  const number = isKeyed || !cell.className ? Number(text.replaceAll(",", "")) : NaN;
  return text === "" ? null : isFinite(number) ? number : text;
}

// Gives the lines of a table's CSV, as bytes: its headings, then one for each row. A long table's link has
// none, but its cells say where their text would not be safe in a spreadsheet.
function csvOf(download, table) {
  if (download.href) return atob(download.href.split(",")[1]).split("\r\n");
  const field = (cell) => `${cell.dataset.csv ?? cellValue(cell) ?? ""}`.replace(/.*[",].*/s, (text) => `"${text.replaceAll('"', '""')}"`);
  const text = [...table.rows].map((row) => [...row.cells].map(field).join(",")).join("\r\n");
  download.hidden = false;
  return Array.from(new TextEncoder().encode(`\ufeff${text}`), (byte) => String.fromCharCode(byte)).join("").split("\r\n");
}

for (const box of document.querySelectorAll(".table")) {
  const body = box.querySelector("tbody");
  const filter = box.querySelector("input");
  const fold = Number(box.dataset.fold || FOLD);
  const more = Object.assign(document.createElement("button"), { type: "button", className: "more" });
  const headings = [...box.querySelectorAll("th button")].map((button) => button.parentElement);
  const own = (view[viewKey(box, ".table")] ??= {});
  const download = box.querySelector("a[download]");
  const [csvHead, ...csvLines] = download ? csvOf(download, body.parentElement) : [];
  const lineOf = new Map([...body.rows].map((row, at) => [row, csvLines[at]]));
  const synonyms = Object.entries(JSON.parse(box.dataset.synonyms ?? "{}")).map((pair) => pair.map((one) => one.toLowerCase()));
  for (const { cells } of download && filter ? body.rows : []) {
    const ariaLabel = `Choose ${cells[0].textContent} for download`;
    cells[0].prepend(Object.assign(document.createElement("input"), { type: "checkbox", ariaLabel }));
  }

  const refresh = () => {
    const asked = filter ? filter.value.trim().toLowerCase() : "";
    const words = asked.split(/\s+/).filter(Boolean);
    const rows = [...body.rows];
    // A country, by name or code, means that country alone: "CAN" is Canada, and no cancer center.
    const [, meant] = synonyms.find((pair) => pair.includes(asked)) ?? [];
    const unfolded = own.unfolded || rows.length <= fold + 5;
    let shown = 0;
    for (const row of rows) {
      const cells = [...row.cells].map((cell) => cell.textContent.toLowerCase());
      const has = (word) => cells.some((text) => text.includes(word) || synonyms.some(([a, b]) => a === word && b === text));
      row.hidden = !(meant ? cells.includes(meant) : words.every(has));
      if (!row.hidden) shown += 1;
      row.classList.toggle("folded", !unfolded && shown > fold);
    }
    more.hidden = unfolded || shown <= fold;
    more.textContent = `Show all ${shown} rows`;
    if (filter) filter.nextElementSibling.textContent = words.length ? `${shown} of ${rows.length}` : "";
    if (download) {
      const ticked = rows.filter((row) => row.querySelector(":checked"));
      const lines = (ticked.length ? ticked : rows.filter((row) => !row.hidden)).map((row) => lineOf.get(row));
      download.href = `data:text/csv;base64,${btoa([csvHead, ...lines, ""].join("\r\n"))}`;
      download.textContent = `Download CSV (${lines.length} ${lines.length === 1 ? "row" : "rows"})`;
    }
  };

  const sort = () => {
    const heading = headings.find((each) => each.firstChild.textContent === own.column);
    if (!heading) return;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", own.sign > 0 ? "ascending" : "descending");
    const keyed = [...lineOf.keys()].map((row) => [cellValue(row.cells[heading.cellIndex]), row]);
    keyed.sort(([a], [b]) => {
      if (a === null || b === null) return (a === null) - (b === null);
      return own.sign * (typeof a === "number" ? a - b : collator.compare(a, b));
    });
    body.append(...keyed.map(([, row]) => row));
  };

  const change = (changes) => {
    Object.assign(own, changes);
    if ("column" in changes) sort();
    refresh();
    remember();
  };

  for (const { firstChild: button } of headings) {
    const column = button.textContent;
    const first = "largestFirst" in button.parentElement.dataset ? -1 : 1;
    button.addEventListener("click", () => change({ column, sign: own.column === column ? -own.sign : first }));
  }
  more.addEventListener("click", () => {
    // The button goes, so the keyboard moves on to the first of the rows that it has shown.
    const next = body.querySelector(".folded:not([hidden])");
    change({ unfolded: true });
    Object.assign(next, { tabIndex: -1 }).focus();
  });
  body.addEventListener("change", refresh);
  box.append(more);
  if (filter) {
    filter.hidden = false;
    filter.value = own.filter ?? "";
    filter.addEventListener("input", () => change({ filter: filter.value }));
  }
  sort();
  refresh();
}

for (const link of document.querySelectorAll("a[data-filters]")) {
  link.addEventListener("click", () => {
    const filter = document.querySelector(`${link.hash} input[type=search]`);
    if (filter) Object.assign(filter, { value: link.textContent }).dispatchEvent(new Event("input"));
  });
}

const allOpen = () => folds.every((fold) => fold.open);
for (const fold of folds) {
  const key = viewKey(fold, "details");
  fold.open = view[key] ?? fold.open;
  fold.addEventListener("toggle", () => {
    view[key] = fold.open;
    remember();
    if (foldAll) foldAll.textContent = `${allOpen() ? "Close" : "Open"} all details`;
  });
}
const openAll = (open) => folds.forEach((fold) => (fold.open = open));
if (foldAll) {
  foldAll.hidden = false;
  foldAll.addEventListener("click", () => openAll(!allOpen()));
} else {
  // A page that offers no choice prints whole.
  addEventListener("beforeprint", () => openAll(true));
}

// A link to a section opens it.
function openSection(hash) {
  const fold = document.getElementById(hash.slice(1))?.querySelector("details");
  if (fold) fold.open = true;
}
if (!history.state) openSection(location.hash);
for (const link of document.querySelectorAll("a[href^='#']")) {
  link.addEventListener("click", () => openSection(link.hash));
}
addEventListener("hashchange", () => {
  openSection(location.hash);
  remember();
});

// The same page is also mailed and saved. Its links to other pages hold only in the study's reports folder.
const links = document.querySelector("nav[data-study]");
if (links) {
  const { study, asOf } = links.dataset;
  const path = decodeURIComponent(location.pathname);
  const isLookBack = path.endsWith(`/${study}/look-back/${asOf}.html`);
  for (const link of isLookBack ? links.children : []) link.href = `../${link.getAttribute("href")}`;
  links.lastElementChild.hidden = path.endsWith("/latest.html");
  links.hidden = !isLookBack && !["latest", asOf].some((name) => path.endsWith(`/${study}/${name}.html`));
}
