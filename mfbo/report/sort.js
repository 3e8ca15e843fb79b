for (const head of document.querySelectorAll(".sortable th")) {
  head.firstChild.addEventListener("click", () => {
    const body = head.closest("table").tBodies[0];
    const sign = head.ariaSort === "ascending" ? -1 : 1;
    const keyed = [...body.rows].map(row => {
      const cell = row.cells[head.cellIndex];
      return { row, text: cell.textContent, number: Number(cell.dataset.value ?? NaN) };
    });
    // Numbers come first and empty cells last, whichever way it is sorted.
    const rank = cell => (Number.isFinite(cell.number) ? 0 : cell.text ? 1 : 2);
    keyed.sort((a, b) => rank(a) - rank(b) || sign * (rank(a) ? a.text.localeCompare(b.text) : a.number - b.number));
    for (const other of head.parentNode.cells) other.ariaSort = null;
    head.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...keyed.map(cell => cell.row));
  });
}
