"use strict";
// Sorts and filters the table of cases. Without it the table is still there, whole.
const table = document.querySelector("#case-table");
const form = document.querySelector("#case-filters");
const rows = Array.from(table.tBodies[0].rows);
const headings = Array.from(table.tHead.rows[0].cells);
const texts = new Map(rows.map((row) => [row, Array.from(row.cells, (cell) => cell.textContent)]));

function filter() {
  const words = form.elements.words.value.toLowerCase().split(/\s+/);
  const choices = Array.from(form.querySelectorAll("select")).filter((each) => each.value);
  for (const row of rows) {
    const text = texts.get(row).join(" ").toLowerCase();
    row.hidden = !(
      words.every((word) => text.includes(word)) &&
      choices.every((each) => row.dataset[each.name].split(" ").includes(each.value))
    );
  }
  const shown = rows.filter((row) => !row.hidden).length;
  document.querySelector("#case-count").textContent = `${shown} of ${rows.length} cases`;
}

function sort(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const numeric = heading.classList.contains("number");
  const key = (row) => row.cells[heading.cellIndex].dataset.value ?? texts.get(row)[heading.cellIndex];
  const keyed = rows.map((row) => [key(row), row]);
  keyed.sort(([a], [b]) => {
    if (a === "" || b === "") return (a === "") - (b === ""); // empty cells come last either way
    return sign * (numeric ? a - b : a.localeCompare(b, "en", { numeric: true }));
  });
  table.tBodies[0].append(...keyed.map(([, row]) => row));
  for (const each of headings) each.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const heading of headings) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  button.addEventListener("click", () => sort(heading));
  heading.append(button);
}
form.addEventListener("input", filter);
form.addEventListener("submit", (event) => event.preventDefault());
form.hidden = false;
filter();
