for (const areas of document.querySelectorAll(".areas")) {
  const body = areas.querySelector("tbody"), rows = [...body.rows], headings = [...areas.querySelectorAll("th")];
  const search = areas.querySelector("input"), choice = areas.querySelector("select");
  const plain = text => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
  const filter = () => {
    const wanted = plain(search.value), kind = choice ? choice.value : "";
    for (const row of rows) {
      row.hidden = !plain(row.cells[0].textContent).includes(wanted) || (kind !== "" && row.lastChild.textContent !== kind);
    }
    areas.querySelector("output").value = `${rows.filter(row => !row.hidden).length} of ${rows.length} shown`;
  };
  areas.querySelector(".controls").addEventListener("input", filter);
  areas.querySelector(".controls").addEventListener("change", filter);
  filter();
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    // Empty cells go last in either direction.
    const key = row => row.cells[column].dataset.v === "" ? Infinity : sign * row.cells[column].dataset.v;
    const sorted = document.createDocumentFragment();
    for (const row of [...rows].sort((a, b) => key(a) - key(b) || 0)) sorted.append(row);
    body.append(sorted);
  }));
}
