// The stand-in documents and embeddings of sample.py, and a check of answers against an exact scan.

import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

export const documents = Array.from({ length: 8000 }, (_, n) => `document ${n}`);
const questions = Array.from({ length: 200 }, (_, n) => `question ${n}`);
// What sample.py asks for at a tolerance of 0.99.
const needed = 190;

export function embed(text) {
  const hash = createHash("sha256").update(text).digest();
  const [a, b, c] = [0, 4, 8].map((offset) => hash.readUInt32LE(offset) / 2 ** 32);
  return Array.from({ length: 64 }, (_, i) => Math.sin((a * i) / 9 + b * (i % 7) + c * (i % 5)));
}

async function waitForWorker(pool) {
  for (let tries = 0; tries < 600; tries++) {
    if ((await pool.query("SELECT FROM dbin_status WHERE maintenance LIKE 'Last %'")).rowCount) return;
    await sleep(100);
  }
  throw new Error("The background worker has not fitted the index.");
}

export async function check(search, pool) {
  const answers = [];
  for (const question of questions.slice(0, 50)) answers.push(await search(question));
  await waitForWorker(pool);
  for (const question of questions.slice(50)) answers.push(await search(question));

  const dot = (u, v) => u.reduce((sum, value, i) => sum + value * v[i], 0);
  const rows = documents.map((text) => ({ text, vector: embed(text), norm: Math.hypot(...embed(text)) }));
  const exact = questions.filter((question, n) => {
    const query = embed(question);
    const scored = rows.map(({ text, vector, norm }) => ({ text, score: dot(vector, query) / norm }));
    const nearest = scored.sort((x, y) => y.score - x.score).slice(0, 5);
    return answers[n].length === 5 && nearest.every(({ text }) => answers[n].includes(text));
  }).length;
  if (exact < needed) throw new Error(`Only ${exact} of ${questions.length} answers are exact.`);
  console.log(`At least ${needed} of ${questions.length} answers are exact.`);
}
