// Asks one question at a time. An answer is "1", "0", or "" for "cannot tell".
const { key, points } = JSON.parse(document.getElementById("points-data").textContent);
const fields = [...document.querySelectorAll("fieldset")];
const columns = fields.map(field => field.dataset.column);
const questions = points.length * fields.length;
const stored = () => JSON.parse(localStorage.getItem(key)) ?? {};
let answers = stored(); // by the number of the question
let asked = 0;
while (asked < questions - 1 && asked in answers) asked++;

const answersOf = number => fields.map((_, place) => answers[number * fields.length + place]);
const pointAsked = () => Math.floor(asked / fields.length);

function chip(url) {
  const frame = document.createElement("span");
  frame.append(Object.assign(new Image(), { src: url, alt: "the imagery around the point" }));
  return frame;
}

function show() {
  const number = pointAsked();
  const point = points[number];
  document.getElementById("point").textContent = `Point ${number + 1} of ${points.length}`;
  document.getElementById("place").textContent = `at ${point.latitude}, ${point.longitude}`;
  fields.forEach((field, place) => {
    field.classList.toggle("asked", place === asked % fields.length);
    field.querySelector("div").replaceChildren(...point.chips[place].map(chip));
    for (const button of field.querySelectorAll("button")) {
      button.setAttribute("aria-pressed", button.value === answersOf(number)[place]);
    }
  });
  const done = points.filter((_, each) => !answersOf(each).includes(undefined)).length;
  document.querySelector("progress").value = done;
  document.getElementById("done").textContent = `${done} done`;
}

function goTo(question) {
  asked = Math.min(Math.max(question, 0), questions - 1);
  show();
}

function answer(value, question = asked) {
  answers = { ...stored(), [question]: value }; // the page may be open in another tab too
  localStorage.setItem(key, JSON.stringify(answers));
  goTo(question + 1);
}

function download() {
  const rows = points.map((point, number) => {
    const given = answersOf(number);
    const labels = given.every(Boolean) ? given : given.map(() => "");
    return [number + 1, ...labels, point.longitude, point.latitude];
  });
  const text = [["id", ...columns, "longitude", "latitude"], ...rows].map(row => `${row}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "labels.csv" }).click();
}

const KEYS = { y: "1", 1: "1", n: "0", 0: "0", u: "" };
const STEPS = { ArrowLeft: -1, ArrowRight: 1 };
document.addEventListener("keydown", event => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in STEPS) goTo(asked + STEPS[event.key]);
  else if (event.key.toLowerCase() in KEYS && !event.repeat) answer(KEYS[event.key.toLowerCase()]);
});
fields.forEach((field, place) => {
  for (const button of field.querySelectorAll("button")) {
    button.addEventListener("click", () => answer(button.value, pointAsked() * fields.length + place));
  }
});
document.getElementById("back").addEventListener("click", () => goTo((pointAsked() - 1) * fields.length));
document.getElementById("next").addEventListener("click", () => goTo((pointAsked() + 1) * fields.length));
document.getElementById("download").addEventListener("click", download);
show();
