// Draws the fields that maps.py packs, on a plate carrée with Greenwich in the middle.

const [WIDTH, HEIGHT, BOXES] = [1440, 720, 360 * 180];
const PALETTES = {
  sequential: ["#5b4a9e", "#4a7fbd", "#55b1c0", "#93d3a8", "#dcec9f", "#fde48b", "#f8a85c", "#e2603f"],
  diverging: ["#2a66ac", "#6aaad0", "#c4dfec", "#ffffff", "#fbd0b9", "#e6866a", "#b5202f"],
  spread: ["#ffffff", "#fdeeb3", "#fdc46c", "#f28b4b", "#cf4f5e", "#8c3a86"],
};
// In the order of maps.py's _MARKED.
const STATIONS = [
  { name: "used", sign: "•", colour: "#222" },
  { name: "withheld", sign: "○", colour: "#00803c" },
  { name: "rejected", sign: "×", colour: "#c800c8" },
];
// These cover the globe, so their marks are small enough to leave the others in view.
const isSatellite = (name, all) => name === "satellite winds" || all.indexOf(name) > all.indexOf("soundings");

async function inflate(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

/** A packed field's value at every pixel, by bilinear interpolation. */
async function pixelsOf(field, grid) {
  let count = 0;
  const changes = new Int16Array(await inflate(field.data));
  const values = Float32Array.from(changes, (change) => field.low + field.unit * (count += change));
  const { lat, west, columns } = grid;
  const wide = lat.map((_, row) => {
    const result = new Float32Array(WIDTH);
    for (let x = 0; x < WIDTH; x++) {
      const at = (((x + 0.5) / WIDTH + 1.5 - west / 360) % 1) * columns;
      const left = values[row * columns + Math.floor(at)];
      result[x] = left + (at % 1) * (values[row * columns + (Math.ceil(at) % columns)] - left);
    }
    return result;
  });
  const pixels = new Float32Array(WIDTH * HEIGHT);
  for (let y = 0, row = 0; y < HEIGHT; y++) {
    const here = 90 - ((y + 0.5) * 180) / HEIGHT;
    while (row < lat.length - 2 && lat[row + 1] > here) row++;
    const weight = Math.min(Math.max((lat[row] - here) / (lat[row] - lat[row + 1]), 0), 1);
    const [north, south] = [wide[row], wide[row + 1]];
    for (let x = 0; x < WIDTH; x++) pixels[y * WIDTH + x] = north[x] + weight * (south[x] - north[x]);
  }
  return pixels;
}

/** One scale for a field in all cycles and runs, so that they can be compared by eye. */
function colourScale(kind, fields, signed) {
  const [lows, highs] = [0, 1].map((end) => fields.map((field) => field.usual[end]));
  const [low, high] = [Math.min(...lows), Math.max(...highs)];
  // The median, because a cold start's first increment would leave all the others white.
  const sizes = highs.map((top, n) => Math.max(top, -lows[n])).filter((size) => size > 1e-6);
  const size = sizes.sort((a, b) => a - b)[(sizes.length - 1) >> 1] ?? 1;
  if (kind === "spread") return banded(ticks(0, size, 12), PALETTES.spread, "zero");
  if (kind === "analysis" && !signed) return banded(ticks(low, high, 28), PALETTES.sequential);
  return symmetric(kind === "analysis" ? Math.max(high, -low) : size, 10);
}

function symmetric(size, count) {
  const half = ticks(0, size, count).slice(1);
  return banded([...half.map((edge) => -edge).reverse(), ...half], PALETTES.diverging);
}

/** A colour for each interval between the edges, and for beyond them unless they start at zero. */
function banded(edges, palette, floor) {
  const stops = palette.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const inner = floor ? edges.slice(1) : edges;
  const colours = Array.from({ length: inner.length + 1 }, (_, n) => {
    const at = (n / inner.length) * (stops.length - 1);
    return stops[Math.floor(at)].map((part, c) => Math.round(part + (at % 1) * (stops[Math.ceil(at)][c] - part)));
  });
  return { edges: inner, colours, floor };
}

function colourBar({ edges, colours, floor }) {
  const width = 560 / colours.length;
  const bar = svg("svg", { viewBox: "0 0 600 32" });
  colours.forEach((colour, n) => {
    const [left, right] = [20 + n * width, 20 + (n + 1) * width];
    let d = `M${left} 4H${right}V15H${left}z`;
    if (n === 0 && !floor) d = `M${right} 4V15L${left} 9.5z`;
    if (n === edges.length) d = `M${left} 4V15L${right} 9.5z`;
    bar.append(svg("path", { d, fill: `rgb(${colour})`, stroke: "#5b6675", "stroke-width": 0.5 }));
  });
  const step = Math.min(...edges.slice(1).map((edge, n) => edge - edges[n]));
  const labelled = (edge) => edges.length <= 14 || Math.round(edge / step) % 2 === 0;
  if (floor) bar.append(text(20, 29, "middle", "0"));
  edges.forEach((edge, n) => {
    if (labelled(edge)) bar.append(text(20 + (n + 1) * width, 29, "middle", figure(edge)));
  });
  return bar;
}

function paint(canvas, pixels, { edges, colours }, land, isolines) {
  const bands = new Uint8Array(pixels.length);
  for (let n = 0, band = 0; n < pixels.length; bands[n++] = band) {
    while (band < edges.length && pixels[n] >= edges[band]) band++;
    while (band > 0 && pixels[n] < edges[band - 1]) band--;
  }
  const image = new ImageData(WIDTH, HEIGHT);
  const rgba = image.data.fill(255);
  const isLand = (n) => land[n] > 0.5;
  for (let n = 0; n < pixels.length; n++) {
    const [east, south] = [(n + 1) % WIDTH ? n + 1 : n, n + WIDTH < pixels.length ? n + WIDTH : n];
    const [west, north] = [n % WIDTH ? n - 1 : n, n >= WIDTH ? n - WIDTH : n];
    const here = isLand(n);
    let shade = isolines && (bands[n] !== bands[east] || bands[n] !== bands[south]) ? 0.75 : 1;
    if (here !== isLand(east) || here !== isLand(south)) shade = 0.2;
    else if (here !== isLand(west) || here !== isLand(north)) shade = 0.55;
    for (let c = 0; c < 3; c++) rgba[4 * n + c] = colours[bands[n]][c] * shade;
  }
  const pen = canvas.getContext("2d");
  pen.putImageData(image, 0, 0);
  graticule(pen);
  return pen;
}

function graticule(pen) {
  pen.font = "20px system-ui, sans-serif";
  const rule = (x, y, width, height, label, labelX, labelY) => {
    pen.fillStyle = "#0002";
    pen.fillRect(x, y, width, height);
    pen.fillStyle = "#000c";
    pen.fillText(label, labelX, labelY);
  };
  for (let lon = -120; lon < 180; lon += 60) {
    const x = (lon / 360 + 0.5) * WIDTH;
    rule(x, 0, 1, HEIGHT, degrees(lon, "E", "W"), x + 4, HEIGHT - 6);
  }
  for (let lat = -60; lat < 90; lat += 30) {
    const y = (0.5 - lat / 180) * HEIGHT;
    rule(0, y, WIDTH, 1, degrees(lat, "N", "S"), 4, y - 4);
  }
}

function degrees(angle, positive, negative) {
  const whole = Math.round(angle);
  return `${Math.abs(whole)}°${whole > 0 ? positive : whole < 0 ? negative : ""}`;
}

/** Marks the one-degree boxes of each kind, and returns a key to the kinds that occur. */
async function mark(pen, packed, kinds) {
  const bits = new Uint8Array(await inflate(packed));
  return kinds.flatMap(({ name, sign, colour }, kind) => {
    const path = new Path2D();
    let any = false;
    for (let n = 0, bit = kind * BOXES; n < BOXES; n++, bit++) {
      if (!(bits[bit >> 3] & (1 << (bit & 7)))) continue;
      const [x, y] = [((((n + 180) % 360) + 0.5) * WIDTH) / 360, ((Math.floor(n / 360) + 0.5) * HEIGHT) / 180];
      SIGNS[sign](path, x, y);
      any = true;
    }
    Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 2 });
    if ("○×".includes(sign)) pen.stroke(path);
    else pen.fill(path);
    return any ? [html("span", {}, html("i", { style: `color: ${colour}` }, sign), name)] : [];
  });
}

const SIGNS = {
  "•": (path, x, y) => path.rect(x - 1.5, y - 1.5, 3, 3),
  "■": (path, x, y) => path.rect(x - 2.5, y - 2.5, 5, 5),
  "○": (path, x, y) => (path.moveTo(x + 4, y), path.arc(x, y, 4, 0, 2 * Math.PI)),
  "×": (path, x, y) => [4, -4].forEach((dy) => (path.moveTo(x - 4, y - dy), path.lineTo(x + 4, y + dy))),
};

/** `others` are the same field in every cycle. */
async function drawField(panel, kind, cycle, name, others, land, withStations) {
  const field = cycle.fields[name];
  const pixels = await pixelsOf(field[kind], cycle.grid);
  const isMotion = /^[uvw]/.test(name);
  const scale = colourScale(kind, others.map((other) => other[kind]), isMotion);
  const pen = paint(panel.querySelector("canvas"), pixels, scale, land, kind === "analysis");
  const signs = withStations ? await mark(pen, field.stations, STATIONS) : [];
  const unit = kind === "analysis" ? field.analysisUnit : field.unit;
  const title = { analysis: "Analysis", increment: "Increment, analysis − background", spread: "Analysis spread" };
  panel.querySelector("b").textContent = `${title[kind]}: ${field.name} (${unit})`;
  panel.querySelector(".key").replaceChildren(colourBar(scale), ...signs);

  // No more decimals than the packing keeps.
  const decimals = Math.min(Math.max(-Math.round(Math.log10(field[kind].unit || 1)), 0), 4);
  const shown = (value) => figure(+value.toFixed(decimals));
  const range = `${shown(field[kind].low)} to ${shown(field[kind].high)}`;
  readOut(panel, range, (n) => `${shown(pixels[n])} ${unit}`);
}

async function drawCoverage(panel, cycle, platforms, land) {
  const scale = { edges: [0.5], colours: [[255, 255, 255], [238, 238, 232]] };
  const pen = paint(panel.querySelector("canvas"), land, scale, land, false);
  const kinds = platforms.map((name, n) => ({ name, sign: isSatellite(name, platforms) ? "•" : "■", colour: PLATFORM_COLOURS[n % PLATFORM_COLOURS.length] }));
  const signs = await mark(pen, cycle.coverage, kinds);
  panel.querySelector("b").textContent = "Observations used, of all quantities";
  panel.querySelector(".key").replaceChildren(...(signs.length ? signs : ["none"]));
  readOut(panel, "", () => "");
}

/** Values in boxes of some degrees, as places.py lists them. A box that has none is grey. */
function drawBoxes(panel, { title, unit, degrees, boxes, values }, land) {
  const [columns, side] = [360 / degrees, (WIDTH * degrees) / 360];
  const pixels = new Float32Array(WIDTH * HEIGHT).fill(-Infinity);
  boxes.forEach((box, n) => {
    const corner = (Math.floor(box / columns) * WIDTH + ((box + columns / 2) % columns)) * side;
    for (let y = 0; y < side; y++) pixels.fill(values[n], corner + y * WIDTH, corner + y * WIDTH + side);
  });
  const sizes = values.map(Math.abs).sort((a, b) => a - b);
  const scale = symmetric(sizes[Math.floor(0.95 * sizes.length)] || 1, 5);
  const withGrey = { edges: [-Number.MAX_VALUE, ...scale.edges], colours: [[226, 226, 222], ...scale.colours] };
  paint(panel.querySelector("canvas"), pixels, withGrey, land, false);
  panel.querySelector("b").textContent = `${title} (${unit})`;
  panel.querySelector(".key").replaceChildren(colourBar(scale), "Blue is a smaller error. Nothing was scored in the grey.");
  readOut(panel, "", (n) => (pixels[n] > -Infinity ? `${figure(pixels[n], 3)} ${unit}` : ""));
}

function readOut(panel, resting, valueAt) {
  const [canvas, output] = [panel.querySelector("canvas"), panel.querySelector("output")];
  canvas.onpointerleave = () => (output.textContent = resting);
  canvas.onpointermove = ({ offsetX, offsetY }) => {
    const within = (share) => Math.min(Math.max(share, 0), 0.9999);
    const [x, y] = [within(offsetX / canvas.clientWidth), within(offsetY / canvas.clientHeight)];
    const place = `${degrees(90 - 180 * y, "N", "S")} ${degrees(360 * x - 180, "E", "W")}`;
    output.textContent = `${place} ${valueAt(Math.floor(y * HEIGHT) * WIDTH + Math.floor(x * WIDTH))}`;
  };
  output.textContent = resting;
}
