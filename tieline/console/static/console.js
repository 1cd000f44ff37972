// Everything works without this file. It adds live updates, confirmations and the theme switch.
const root = document.documentElement;
if (localStorage.theme) root.dataset.theme = localStorage.theme;

const REFRESH_MS = 2000;
const shown = new Map();

async function refresh() {
  const answer = await fetch(location.href);
  if (answer.redirected) return location.reload(); // the session has ended
  if (!answer.ok) throw new Error(answer.statusText);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    const selecting = !getSelection().isCollapsed && part.contains(getSelection().anchorNode);
    if (!fresh || selecting || fresh.innerHTML === shown.get(part.id)) continue;
    shown.set(part.id, fresh.innerHTML);
    replace(part, fresh);
  }
}

// Keeps what the reader has opened, scrolled to and focused.
function replace(part, fresh) {
  const stops = () => [...part.querySelectorAll("a, summary, [tabindex]")];
  const focused = stops().indexOf(document.activeElement);
  const scrolls = [...part.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  for (const open of part.querySelectorAll("details[open][id]")) {
    fresh.querySelector(`#${open.id}`)?.setAttribute("open", "");
  }
  part.replaceChildren(...fresh.childNodes);
  part.querySelectorAll(".scroll").forEach((box, index) => (box.scrollLeft = scrolls[index] ?? 0));
  stops()[focused]?.focus({ preventScroll: true });
}

async function keepFresh() {
  const began = performance.now();
  if (!document.hidden) {
    const lost = await refresh().then(() => false, () => true);
    document.getElementById("stale").hidden = !lost;
  }
  // A page that is slow to make is asked for less often.
  setTimeout(keepFresh, Math.max(REFRESH_MS, 10 * (performance.now() - began)));
}

addEventListener("DOMContentLoaded", () => {
  document.getElementById("theme").onclick = () => {
    const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
    localStorage.theme = root.dataset.theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
  };
  const live = document.querySelectorAll("[data-live]");
  for (const part of live) shown.set(part.id, part.innerHTML);
  if (live.length) setTimeout(keepFresh, REFRESH_MS);
});

addEventListener("submit", (event) => {
  const question = event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});
