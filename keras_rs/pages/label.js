// Only digits label at a stroke. A letter starts a name, so that typing one loses nothing.
const KEYS = "1234567890";
const IDENTIFYING_COLUMNS = ["path", "x", "y", "longitude", "latitude"];
// All pages on disk share one store.
const STORE = `keras-rs:${location.pathname}:${data.task}`;
const items = data.items;
const arePoints = data.views.length > 0;
const byId = (id) => document.getElementById(id);
const folded = (name) => name.toLowerCase();
const tidy = (name) => name.normalize("NFC").trim().replace(/\s+/g, " ");

// The position after the last item is the closing screen. A class that is gone leaves a gap, so no key moves.
let state = { position: data.earlierCount, classes: data.classes, labels: items.map((item) => item.label) };
let isStored = true;
// Each edit of this visit: what it did, and the state before it.
const edits = [];

// The work

function restore() {
  try {
    state = JSON.parse(localStorage.getItem(STORE)) ?? state;
  } catch {
    isStored = false;
  }
  edits.length = 0;
  render();
}

function update(changes) {
  state = { ...state, ...changes };
  try {
    localStorage.setItem(STORE, JSON.stringify(state));
  } catch {
    isStored = false;
  }
  render();
}

function edit(text, changes, picture) {
  edits.push({ text, picture, before: state });
  update(changes);
}

function undo() {
  if (edits.length) update(edits.pop().before);
}

function go(position) {
  update({ position: Math.max(0, Math.min(position, items.length)) });
}

const classNames = () => state.classes.filter(Boolean);
const known = (name) => classNames().find((other) => folded(other) === folded(name));

function setLabel(name) {
  const { position, classes, labels } = state;
  if (position === items.length) return;
  byId("name").value = "";
  byId("name").blur();
  const changes = {
    classes: name && !classes.includes(name) ? [...classes, name] : classes,
    labels: labels.with(position, name),
    position: name ? position + 1 : position,
  };
  const before = labels[position] && labels[position] !== name ? `, was ${labels[position]}` : "";
  edit(`${numbered(position)}: ${name || "no label"}${before}`, changes, items[position].pictures[0]);
}

function isRefused(name) {
  const separator = name.match(/[|;]/);
  if (separator) say(`A class's name cannot hold ${separator}, which separates several labels.`);
  return Boolean(separator);
}

function renameClass(old) {
  const answer = prompt(`Rename “${old}”. Another class's name merges them, and no name removes it with its labels.`, old);
  if (answer === null || answer === old || isRefused(answer)) return;
  const other = known(tidy(answer));
  const isMerged = other !== undefined && other !== old;
  const name = isMerged ? other : tidy(answer);
  edit(name ? `${old} is now ${name}` : `${old} is removed`, {
    classes: state.classes.with(state.classes.indexOf(old), isMerged ? "" : name),
    labels: state.labels.map((label) => (label === old ? name : label)),
  });
}

// A guess follows its class's new name, and goes when the class does.
const guessFor = (item) => state.classes[data.classes.indexOf(item?.guess)];

function accept() {
  if (state.position === items.length) return save();
  const name = state.labels[state.position] || guessFor(items[state.position]);
  if (name) setLabel(name);
}

// The table

const cellText = (value) => (typeof value === "string" ? value.replace(new RegExp(data.needsEscape, "g"), "'") : String(value ?? ""));

function save() {
  const quoted = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  // A sample keeps its points without a label, since they belong to its design.
  const rows = items.map((item, index) => [...item.cells, state.labels[index]]).filter((row) => arePoints || row.at(-1));
  const lines = [[...data.columns, "label"], ...rows].map((row) => row.map(cellText).map(quoted).join(",") + "\n");
  element("a", { href: URL.createObjectURL(new Blob(lines, { type: "text/csv" })), download: data.fileName }).click();
  say(`Check that ${data.fileName} is among your downloads: a page cannot see whether it arrived.`);
}

function parseTable(text) {
  const delimiter = text.match(/[,;\t]/)?.[0] ?? ",";
  const cells = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\r\n]*))(${delimiter}|\r?\n)`, "g");
  const rows = [[]];
  for (const [, quoted, plain, end] of `${text}\n`.matchAll(cells)) {
    rows.at(-1).push(quoted?.replaceAll('""', '"') ?? plain);
    if (end !== delimiter) rows.push([]);
  }
  return rows;
}

// A spreadsheet may have rounded a point's coordinates.
function identity(cells, columns) {
  const texts = IDENTIFYING_COLUMNS.map((name) => cells[columns.indexOf(name)] ?? "");
  return texts.map((text) => (arePoints ? Number(text.replace(",", ".")).toFixed(6) : text)).join();
}

async function load(file) {
  const [header, ...rows] = parseTable(await file.text());
  const saved = new Map(rows.map((row) => [identity(row, header), row[header.indexOf("label")]]));
  const classes = [...state.classes];
  const labels = [...state.labels];
  let count = 0;
  items.forEach((item, index) => {
    const text = saved.get(identity(item.cells.map(cellText), data.columns));
    if (!text) return;
    labels[index] = classes.find((name) => folded(cellText(name)) === folded(text)) ?? text.replace(/^'/, "");
    if (!classes.includes(labels[index])) classes.push(labels[index]);
    count += 1;
  });
  if (!count) return say(`${file.name} has no label for any of these ${arePoints ? "points" : "scenes"}.`);
  edit(`${count} labels from ${file.name}`, { classes, labels, position: [...labels, ""].indexOf("", data.earlierCount) });
}

// The screen

// Names enter the page only as text nodes, never as markup.
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function say(text) {
  byId("message").textContent = text;
}

function colour(name) {
  const index = state.classes.indexOf(name);
  return data.colours[index] ?? `hsl(${(index * 137.5 + 200) % 360} 65% 60%)`;
}

function numbered(position) {
  if (position < data.earlierCount) return `Earlier label ${position + 1} of ${data.earlierCount}`;
  return `${position - data.earlierCount + 1} of ${items.length - data.earlierCount}`;
}

function crosshair(side) {
  const centre = side / 2;
  const gap = Math.max(0.5, side / 110);
  const arm = side / 9;
  const box = `M${centre - gap} ${centre - gap}h${2 * gap}v${2 * gap}h${-2 * gap}z`;
  const arms = [1, -1].map((sign) => `M${centre + 3 * sign * gap} ${centre}h${sign * arm}M${centre} ${centre + 3 * sign * gap}v${sign * arm}`);
  const path = (stroke, width) => `<path d="${box}${arms.join("")}" stroke="${stroke}" stroke-width="${width}"/>`;
  return `<svg class="crosshair" viewBox="0 0 ${side} ${side}">${path("#000", 4)}${path("#ffe600", 2)}</svg>`;
}

function figure(picture, index) {
  const view = data.views[index];
  const frame = element("div", {}, element("img", { src: picture, alt: view?.caption ?? "The scene", className: view?.isClose ? "sharp" : "" }));
  if (view) frame.insertAdjacentHTML("beforeend", crosshair(view.side));
  return element("figure", {}, frame, element("figcaption", {}, view?.caption ?? ""));
}

function classButton(name, ...children) {
  // The second click of a double click would label the next item unseen.
  const onclick = (event) => event.detail > 1 || (!known(name) && isRefused(name)) || setLabel(name);
  return element("button", { className: "class", disabled: state.position === items.length, onclick }, ...children);
}

function classRow(name) {
  const count = state.labels.filter((label) => label === name).length;
  const key = KEYS[state.classes.indexOf(name)];
  const button = classButton(name, key ? element("kbd", {}, key) : "", element("span", { dir: "auto" }, name), element("small", {}, count || ""));
  button.classList.toggle("guess", name === guessFor(items[state.position]));
  button.classList.toggle("chosen", name === state.labels[state.position]);
  button.style.setProperty("--colour", colour(name));
  const isOfMap = arePoints && data.classes.includes(name);
  const rename = element("button", { className: "rename", title: "Rename or merge", onclick: () => renameClass(name) }, "✎");
  return element("div", {}, button, isOfMap ? "" : rename);
}

// The first row is what Enter takes: the class of that very name, or else a new one.
function renderClasses() {
  const typed = tidy(byId("name").value);
  const exact = known(typed);
  const others = classNames().filter((name) => name !== exact && folded(name).includes(folded(typed)));
  const rows = others.map(classRow);
  if (exact) {
    rows.unshift(classRow(exact));
  } else if (typed) {
    rows.unshift(element("div", {}, classButton(typed, element("kbd", {}, "Enter"), element("span", {}, `Add the class “${typed}”`))));
  }
  if (!rows.length) rows.push(element("p", { className: "note" }, "There is no class yet. Type a name for what you see, and press Enter."));
  if (typed && others.length) rows.push(element("small", {}, "↓ and Enter take a class that is listed."));
  byId("classes").replaceChildren(...rows);
  byId("classes").parentNode.classList.toggle("many", classNames().length > 14);
}

function verdict(item, label) {
  if (label) return ["Your label: ", element("b", {}, label)];
  return guessFor(item) ? ["The model's guess: ", element("b", {}, guessFor(item)), " ", element("kbd", {}, "Enter")] : [];
}

function renderStrip() {
  [...byId("strip").children].forEach((button, index) => {
    const name = state.labels[index];
    button.title = name || "No label";
    button.classList.toggle("current", index === state.position);
    button.classList.toggle("open", !name);
    button.style.setProperty("--colour", name ? colour(name) : "");
    if (index === state.position) byId("strip").scrollLeft = button.offsetLeft - innerWidth / 2;
  });
}

function render() {
  const item = items[state.position];
  const label = state.labels[state.position];
  const total = items.length - data.earlierCount;
  const done = state.labels.slice(data.earlierCount).filter(Boolean).length;
  const last = edits.at(-1);
  byId("views").hidden = byId("about").hidden = !item;
  byId("end").hidden = Boolean(item);
  byId("views").replaceChildren(...(item?.pictures ?? []).map(figure));
  byId("verdict").replaceChildren(...verdict(item, label));
  byId("caption").textContent = item ? `${numbered(state.position)} · ${item.caption}` : "";
  byId("count").textContent = byId("summary").textContent = `${done} of ${total} labelled`;
  byId("last").replaceChildren(last?.picture ? element("img", { src: last.picture, alt: "" }) : "", element("span", {}, last?.text ?? ""));
  byId("revisit").hidden = done === total;
  byId("back").disabled = !state.position;
  byId("clear").disabled = !label;
  byId("skip").disabled = !item;
  byId("undo").disabled = !last;
  Object.assign(byId("progress"), { max: total, value: done });
  say(isStored ? "" : "This browser keeps nothing over a reload. Download your labels before you leave.");
  renderStrip();
  renderClasses();
}

// The keyboard

function leaveSearch() {
  byId("name").value = "";
  byId("name").blur();
  renderClasses();
}

function stepThroughClasses(step) {
  const buttons = [...document.querySelectorAll(".class")];
  const index = buttons.indexOf(document.activeElement);
  const first = byId("name").value && buttons.length > 1 ? 1 : 0;
  (buttons[index < 0 ? first : index + step] ?? byId("name")).focus();
}

function actionFor(event) {
  const isTyping = byId("name").value !== "";
  if (event.ctrlKey || event.metaKey || event.altKey) return !event.altKey && { s: save, z: !isTyping && undo }[event.key];
  const anywhere = { Escape: leaveSearch, ArrowDown: () => stepThroughClasses(1), ArrowUp: () => stepThroughClasses(-1) };
  if (anywhere[event.key]) return anywhere[event.key];
  if (event.target.tagName === "BUTTON" && ["Enter", " "].includes(event.key)) return null;
  if (isTyping) return event.key === "Enter" && tidy(byId("name").value) && (() => document.querySelector(".class").click());
  const back = () => go(state.position - 1);
  const skip = () => go(state.position + 1);
  const moves = { ArrowLeft: back, ArrowRight: skip };
  if (event.target === byId("name")) return moves[event.key];
  const commands = { ...moves, Backspace: back, " ": skip, Enter: accept, Delete: () => setLabel(""), "/": () => byId("name").focus() };
  if (commands[event.key]) return commands[event.key];
  // The key's position counts, since the top row of an AZERTY keyboard types no digits.
  const digit = event.code.match(/^Digit(\d)$/)?.[1] ?? event.key.match(/^\d$/)?.[0];
  if (!digit || !classNames().length) return null;
  const name = state.classes[KEYS.indexOf(digit)];
  return () => name && setLabel(name);
}

addEventListener("keydown", (event) => {
  const action = !event.isComposing && actionFor(event);
  if (action) {
    event.preventDefault();
    if (!event.repeat || event.key.startsWith("Arrow")) action(); // A key held down labels only once.
  } else if (/^(\S|Dead|Process)$/.test(event.key) && !event.ctrlKey && !event.metaKey) {
    byId("name").focus();
  }
});
// A clicked button gives up the focus, so that Enter and the space bar keep their meaning.
addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
addEventListener("storage", (event) => event.key === STORE && restore()); // The page is open twice.
addEventListener("beforeunload", (event) => isStored || !edits.length || event.preventDefault());
byId("name").oninput = renderClasses;
byId("save").onclick = byId("finish").onclick = save;
byId("load").onclick = () => byId("file").click();
byId("file").onchange = ({ target }) => load(target.files[0]).finally(() => (target.value = ""));
byId("back").onclick = () => go(state.position - 1);
byId("skip").onclick = () => go(state.position + 1);
byId("clear").onclick = () => setLabel("");
byId("undo").onclick = undo;
byId("revisit").onclick = () => go(state.labels.indexOf("", data.earlierCount));
items.forEach((item, index) => {
  const pictures = item.pictures.slice(0, 1).map((src) => element("img", { src, alt: numbered(index) }));
  const className = index && index === data.earlierCount ? "first-new" : "";
  byId("strip").append(element("button", { className, tabIndex: -1, onclick: () => go(index) }, ...pictures));
});
restore();
