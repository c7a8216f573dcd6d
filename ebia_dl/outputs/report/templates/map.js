// Coordinates are whole metres east and north of the site's south-west corner.
const data = JSON.parse(document.getElementById("map-data").textContent);
const bounds = [[0, 0], [data.height, data.width]];
const map = L.map("map", {
  crs: L.CRS.Simple, preferCanvas: true, minZoom: -14, maxZoom: 1, zoomSnap: 0.25, attributionControl: false,
}).fitBounds(bounds);
const control = L.control.layers(null, null, { collapsed: false }).addTo(map);
L.control.scale({ imperial: false }).addTo(map);

// Leaflet takes a string as HTML, and names come from users.
function asText(text) {
  const element = document.createElement("span");
  element.textContent = text;
  return element.innerHTML;
}

function popup(layer, values) {
  const lines = layer.fields.map((name, i) => values[i] === null ? "" : `<br>${asText(name)}: ${asText(values[i])}`);
  return `<b>${asText(layer.name)}</b>${lines.join("")}`;
}

// The legend has the entries of what is switched on.
const legends = new Map();
function showLegend() {
  const shown = [...legends].filter(([layer]) => map.hasLayer(layer)).map(([, legend]) => legend);
  document.getElementById("legend").innerHTML = Object.entries(Object.assign({}, data.legend, ...shown))
    .map(([name, colour]) => `<span><i style="background: ${colour}"></i>${asText(name)}</span>`)
    .join("");
}

data.images.forEach((image, index) => {
  const overlay = L.imageOverlay(image.url, bounds, { pane: "tilePane" });
  legends.set(overlay, image.legend);
  control.addBaseLayer(index === 0 ? overlay.addTo(map) : overlay, asText(image.name));
});

for (const layer of data.layers) {
  const group = L.layerGroup();
  legends.set(group, layer.legend);
  // Polygons are built when first shown, so that hidden layers cost nothing.
  group.once("add", () => {
    for (const [rings, colour, values] of layer.features) {
      L.polygon(rings, { color: colour, weight: layer.filled ? 0.5 : 2, fillOpacity: layer.filled ? 0.65 : 0.08 })
        .bindPopup(() => popup(layer, values))
        .addTo(group);
    }
  });
  control.addOverlay(layer.shown ? group.addTo(map) : group, asText(layer.name));
}

map.on("baselayerchange overlayadd overlayremove", showLegend);
showLegend();
