"use strict";
// Sorts, filters and folds tables. Without scripts every row is simply shown.
const FOLD = 15;
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "base" });

function sortValue(cell) {
  if (!("key" in cell.dataset)) return cell.textContent.trim().replace(/^\u2013$/, "") || null;
  return cell.dataset.key === "" ? null : Number(cell.dataset.key);
}

for (const box of document.querySelectorAll(".table")) {
  const body = box.querySelector("tbody");
  const filter = box.querySelector("input");
  const fold = Number(box.dataset.fold || FOLD);
  const more = Object.assign(document.createElement("button"), { type: "button", className: "more" });
  let unfolded = body.rows.length <= fold + 5;

  const refresh = () => {
    const words = filter ? filter.value.toLowerCase().split(/\s+/).filter(Boolean) : [];
    const rows = [...body.rows];
    let shown = 0;
    for (const row of rows) {
      const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
      if (!row.hidden) shown += 1;
      row.classList.toggle("folded", !unfolded && shown > fold);
    }
    more.hidden = unfolded || shown <= fold;
    more.textContent = `Show all ${shown} rows`;
    if (filter) filter.nextElementSibling.textContent = words.length ? `${shown} of ${rows.length}` : "";
  };

  for (const button of box.querySelectorAll("th button")) {
    button.addEventListener("click", () => {
      const heading = button.parentElement;
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keyed = [...body.rows].map((row) => [sortValue(row.cells[heading.cellIndex]), row]);
      keyed.sort(([a], [b]) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
      });
      body.append(...keyed.map(([, row]) => row));
      refresh();
    });
  }
  more.addEventListener("click", () => {
    unfolded = true;
    refresh();
  });
  box.append(more);
  if (filter) {
    filter.hidden = false;
    filter.addEventListener("input", refresh);
  }
  refresh();
}

addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
});
