// Writes numbered keys through ioredis's cluster client until its input ends, and prints each number once it is stored.
const { Cluster } = require("ioredis");
const { address } = require("./server");

async function main() {
  const cluster = new Cluster([address], { maxRedirections: 600, retryDelayOnMoved: 10 });
  let isOver = false;
  process.stdin.on("end", () => (isOver = true)).resume();
  for (let number = 0; !isOver; number++) {
    await cluster.set(`ioredis:${number}`, number, "EX", 3600);
    console.log(number);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  cluster.disconnect();
}

main();
