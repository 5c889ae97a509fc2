# The example apps, for the `cluster` profile of docker-compose.yml. It runs the chat unless given another command.
FROM node:22-bookworm-slim
WORKDIR /app

# The apps' own libraries and the drivers are development dependencies of the package.
COPY package.json package-lock.json .npmrc ./
RUN npm ci --include=dev --ignore-scripts --no-audit && npm cache clean --force

COPY . .
RUN node scripts/build.mjs && mkdir .millrace && chown node .millrace

USER node
# Not through npm, so that a stop's SIGTERM reaches the silo and it hands over.
CMD ["node", "dist/apps/chat/main.js", "--host=0.0.0.0"]
