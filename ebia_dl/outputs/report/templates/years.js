// Steps through the years, and swipes between two. Each side of the divider has a pane of its own.
const [yearInput, otherInput, swipeInput] = ["year", "other-year", "swipe"].map(id => document.getElementById(id));
// In the map's own pane, the divider can lie over the polygons and under the popups.
const divider = L.DomUtil.create("div", "divider", map.getPane("mapPane"));

function makeSide(name) {
  const pane = map.createPane(name);
  pane.style.zIndex = 300;
  pane.style.pointerEvents = "none";
  return { name, pane, renderer: L.canvas({ pane: name }), years: new Map(), shown: null };
}
const left = makeSide("left");
const right = makeSide("right");

function showYear(side, index) {
  side.shown?.remove();
  side.shown = null;
  if (index === null) return;
  if (!side.years.has(index)) {
    const { image, layer } = data.years[index];
    const style = { color: "#fff", weight: 1.5, fill: false, interactive: false, renderer: side.renderer };
    const outlines = layer.features.map(([rings]) => L.polygon(rings, style));
    const backdrop = image ? [L.imageOverlay(image, bounds, { pane: side.name })] : [];
    side.years.set(index, L.layerGroup([...backdrop, ...outlines]));
  }
  side.shown = side.years.get(index).addTo(map);
}

function clipSides() {
  const size = map.getSize();
  const split = left.shown ? size.x * swipeInput.value / 100 : 0;
  const { x, y } = map.containerPointToLayerPoint([0, 0]);
  left.pane.style.clip = `rect(${y}px, ${x + split}px, ${y + size.y}px, ${x}px)`;
  right.pane.style.clip = `rect(${y}px, ${x + size.x}px, ${y + size.y}px, ${x + split}px)`;
  Object.assign(divider.style, { left: `${x + split}px`, top: `${y}px`, height: `${size.y}px` });
  divider.hidden = swipeInput.disabled = !left.shown;
}

function showYears() {
  showYear(right, Number(yearInput.value));
  showYear(left, otherInput.value === "" ? null : Number(otherInput.value));
  document.getElementById("year-shown").textContent = data.years[yearInput.value].year;
  clipSides();
}

yearInput.addEventListener("input", showYears);
otherInput.addEventListener("input", showYears);
swipeInput.addEventListener("input", clipSides);
map.on("move zoom resize", clipSides);
showYears();
