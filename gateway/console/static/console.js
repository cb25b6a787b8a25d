// Every page works without this.
"use strict";

// Reloading the answer to a form then asks for the page, rather than making a second key.
history.replaceState(null, "", location.href);

for (const button of document.querySelectorAll(".copyable button")) {
  const text = button.parentElement.querySelector("pre");
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(text);
    // Over plain HTTP there is no clipboard interface.
    const copied = await navigator.clipboard?.writeText(text.textContent).then(() => true, () => false);
    button.textContent = copied || document.execCommand("copy") ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}
