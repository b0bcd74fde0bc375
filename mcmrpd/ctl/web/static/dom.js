// Making elements. Strings only ever become text nodes or attributes, and never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((each) => each || each === 0);

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// A button whose `data-action` main.js carries out.
export function button(action, value, attributes, ...children) {
  const data = { "data-action": action, "data-value": JSON.stringify(value) };
  return html("button", { type: "button", ...data, ...attributes }, ...children);
}

export function table(headings, rows) {
  const line = (tag, cells) =>
    html(
      "tr",
      {},
      cells.map((cell) => html(tag, {}, cell)),
    );
  return html(
    "table",
    {},
    line("th", headings),
    rows.map((cells) => line("td", cells)),
  );
}

// Changes only what differs, so that the focus, a selection of text and a click outlive a poll.
export function show(parent, ...children) {
  const wanted = present(children).map((e) => (e instanceof Node ? e : new Text(String(e))));
  const before = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = before[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
  });
  for (const old of before.slice(wanted.length)) old.remove();
}

function update(old, node) {
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, [...node.childNodes]);
}
