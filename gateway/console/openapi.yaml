openapi: 3.1.0
info:
  title: davgate
  version: "1"
  description: >-
    Ask who can do what, change runtime rules, keys and visibility, and break locks. Log in as
    for files. Paths are written from the caller's root, but in full for an admin. To anyone but
    an admin, a hidden path and a missing one get the same answer. Answers may gain fields.
servers:
  - url: /.davgate/api
security:
  - basic: []
  - bearer: []

paths:
  /me:
    get:
      operationId: me
      summary: The caller, their groups and roles, and what they can reach
      responses:
        "200":
          description: The caller.
          content: {application/json: {schema: {$ref: "#/components/schemas/Me"}}}
        default: &error {$ref: "#/components/responses/Error"}

  /explain:
    get:
      operationId: explain
      summary: Each permission at a path, and why it is allowed or refused
      description: >-
        Anyone may ask about themselves at a path that they can see, and gets reasons without
        rules. Every parameter but `path` is for admins. If an admin leaves one out, the
        conditions on it are false, except that `time`, `method` and `protocol` have defaults.
      parameters:
        - &path {name: path, in: query, required: true, schema: &text {type: string}, example: /projects}
        - {name: user, in: query, schema: *text, description: "Default: the caller."}
        - {name: anonymous, in: query, schema: {const: true}, description: Ask about a caller with no login.}
        - {name: groups, in: query, schema: *text, description: "Further groups, with commas."}
        - {name: ip, in: query, schema: *text}
        - {name: time, in: query, schema: *text, description: "An ISO 8601 date or time, or a time ahead such as 30d. Default: now."}
        - {name: method, in: query, schema: {type: string, default: GET}}
        - {name: protocol, in: query, schema: {enum: [http, https]}, description: "Default: this request's."}
        - {name: user_agent, in: query, schema: *text}
      responses:
        "200":
          description: The decision.
          content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}
        default: *error

  /who-can:
    get:
      operationId: whoCan
      summary: Everyone who has a permission at a path
      description: For admins, and for those who have `manage` there.
      parameters: [*path]
      responses:
        "200":
          description: The users and groups, with their permissions.
          content:
            application/json:
              schema:
                type: object
                required: [path, holders]
                properties:
                  path: *text
                  holders: {type: array, items: {$ref: "#/components/schemas/Holder"}}
        default: *error

  /rules:
    get:
      operationId: listRules
      summary: The runtime rules that the caller manages
      parameters:
        - {name: path, in: query, schema: *text, description: Only those at or below this folder.}
        - name: stale
          in: query
          schema: {type: boolean}
          description: For an admin. Only the rules that their authors would no longer be allowed to add.
      responses:
        "200":
          description: The rules, oldest first.
          content:
            application/json:
              schema:
                type: object
                required: [rules]
                properties:
                  rules: {type: array, items: {$ref: "#/components/schemas/StoredRule"}}
                  file_rules:
                    description: For an admin who gives no `path`.
                    type: array
                    items: {$ref: "#/components/schemas/Cited"}
        default: *error
    post:
      operationId: addRule
      summary: Add a runtime rule
      description: A manager can grant only permissions that they have, in folders that they manage.
      requestBody: &rule
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Rule"}
            example: {path: /projects/launch, who: cy, allow: read, expires: 30d}
      responses:
        "201":
          description: The rule is in force.
          content: {application/json: {schema: {$ref: "#/components/schemas/StoredRule"}}}
        default: *error

  /rules/{id}:
    delete:
      operationId: removeRule
      summary: Remove a runtime rule
      parameters:
        - &id {name: id, in: path, required: true, schema: *text}
      responses:
        "204": {description: It is removed.}
        default: *error

  /preview:
    post:
      operationId: previewRule
      summary: Who would gain and lose by a rule
      description: For admins. Nothing is changed.
      requestBody: *rule
      responses:
        "200":
          description: The differences, gains first.
          content: {application/json: {schema: {$ref: "#/components/schemas/Preview"}}}
        default: *error

  /keys:
    get:
      operationId: listKeys
      summary: The caller's keys and share links
      description: A caller who came with a key sees only the keys made with it.
      parameters:
        - {name: user, in: query, schema: *text, description: "For admins: another user, or * for all."}
      responses:
        "200":
          description: The unexpired keys, oldest first.
          content:
            application/json:
              schema:
                type: object
                required: [keys]
                properties:
                  keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
        default: *error
    post:
      operationId: makeKey
      summary: Make a key or a share link
      description: A key made with another key is no wider and lasts no longer.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                paths: {$ref: "#/components/schemas/Words", description: "Default: /. A link needs one."}
                allow: {$ref: "#/components/schemas/Words", description: "Default: read and write; read for a link."}
                expires: {type: string, default: 90d, description: &ends "Such as 30d, an ISO 8601 date or time (UTC by default), or never."}
                label: *text
                link: {type: boolean, default: false}
                password: {type: string, description: For a link. Visitors must type this to open it.}
            example: {label: backup, paths: [/projects], allow: [read], expires: 30d}
      responses:
        "201":
          description: The key, with the only copy of its secret.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Key"
                required: [secret]
                properties:
                  secret: *text
                  url: {type: string, description: For a link.}
        default: *error

  /keys/{id}:
    delete:
      operationId: revokeKey
      summary: Revoke a key or a link, and the keys made with it
      description: An admin may revoke anyone's.
      parameters: [*id]
      responses:
        "204": {description: It is revoked.}
        default: *error

  /visibility:
    get:
      operationId: getVisibility
      summary: The visibility setting that applies to a path, and the file's owner
      parameters: [*path]
      responses:
        "200":
          description: The visibility setting and the owner.
          content:
            application/json:
              schema:
                type: object
                required: [path, visibility, owner, settled]
                properties:
                  path: *text
                  visibility: &mark {enum: [unset, public, protected, private]}
                  owner: &maybe {type: [string, "null"]}
                  settled: {type: boolean, description: False while a write to the file is running or unconfirmed.}
        default: *error
    put:
      operationId: setVisibility
      summary: Set the visibility of a file or a folder
      description: Needs `modify` on it and on all that is in it.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [path, visibility]
              properties: {path: *text, visibility: *mark}
            example: {path: /projects, visibility: unset}
      responses:
        "204": {description: The visibility is set.}
        default: *error

  /locks:
    get:
      operationId: listLocks
      summary: The WebDAV locks that were taken through the gateway
      description: For admins. Lock tokens are never returned.
      parameters:
        - {name: path, in: query, schema: *text, description: "Only those at or below this path, or that cover it."}
        - {name: user, in: query, schema: *text, description: Only this user's.}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: page, in: query, schema: {type: integer, minimum: 1, maximum: 1000000, default: 1}}
      responses:
        "200":
          description: One page of the locks, oldest first.
          content:
            application/json:
              schema:
                type: object
                required: [locks, total, page, limit]
                properties:
                  locks: {type: array, items: {$ref: "#/components/schemas/Lock"}}
                  total: {type: integer, description: On all pages.}
                  page: {type: integer}
                  limit: {type: integer}
        default: *error

  /locks/{id}:
    delete:
      operationId: breakLock
      summary: Break a lock
      description: For admins. A backend that keeps the lock is sent UNLOCK in the admin's name.
      parameters: [*id]
      responses:
        "204": {description: It is broken.}
        default: *error

  /status:
    get:
      operationId: status
      summary: The health of the backends, the store and the policy
      description: For admins. The answer is 200 also when `ok` is false.
      responses:
        "200":
          description: As the worker that answers sees it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: *error

  /refusals:
    get:
      operationId: refusals
      summary: The latest refusals of all replicas
      description: For admins.
      parameters:
        - {name: q, in: query, schema: *text, description: "A request id, or part of a user, key, address, path, reason or rule."}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 2000, default: 100}}
      responses:
        "200":
          description: Audit records, newest first.
          content:
            application/json:
              schema:
                type: object
                required: [refusals]
                properties:
                  refusals: {type: array, items: {type: object, required: [time, request_id, reason, status]}}
        default: *error

  /openapi.json:
    get:
      operationId: openapi
      summary: This document
      responses:
        "200":
          description: OpenAPI 3.1.
          content: {application/json: {schema: {type: object, required: [openapi, paths]}}}
        default: *error

components:
  securitySchemes:
    basic: {type: http, scheme: basic, description: "A user name, with a password or a key."}
    bearer: {type: http, scheme: bearer, description: A key or a JWT.}

  responses:
    Error:
      description: >-
        400 bad input; 401 no login; 403 no right, or a foreign Origin; 404 hidden or missing;
        409 the id is taken; 413 over 64 KiB; 415 not application/json; 502 or 503 a backend or the
        store is away.
      content:
        application/json:
          schema:
            type: object
            required: [error, status, request_id]
            properties: {error: *text, status: &count {type: integer}, request_id: *text}

  schemas:
    Words:
      description: A list, for which a single value will do.
      anyOf: [*text, {type: array, items: *text, minItems: 1}]

    Permissions:
      type: array
      items: &permission {enum: [list, download, copy, create, modify, delete, rename, move, manage]}

    Summary:
      description: Permissions, shortened to read, write and all where possible.
      type: array
      items: *text

    Me:
      type: object
      required: [user, source, admin, key, profile, groups, roles, chains, reach]
      properties:
        user: *text
        source: *text
        admin: {type: boolean, description: False for any key.}
        key: {anyOf: [{$ref: "#/components/schemas/Key"}, {type: "null"}]}
        profile: *text
        groups: &texts {type: array, items: *text}
        roles: *texts
        chains: {type: array, items: *texts, description: How the user gets each group and role.}
        reach:
          description: The visible paths at which the caller's permissions change.
          type: array
          items:
            type: object
            required: [path, allow]
            properties: {path: *text, allow: {$ref: "#/components/schemas/Permissions"}}

    Cited:
      type: object
      required: [label, file, line, text]
      properties:
        label: {type: string, description: "The id, or file:line."}
        file: {type: string, description: Empty for a runtime rule.}
        line: *count
        text: *text

    Explanation:
      description: The fields that are not required are for admins.
      type: object
      required: [user, path, visible, allow, rulings]
      properties:
        user: *maybe
        path: *text
        visible: &flag {type: boolean}
        allow: {$ref: "#/components/schemas/Permissions"}
        rulings:
          type: array
          items:
            type: object
            required: [permission, allowed, reason]
            properties:
              permission: *permission
              allowed: *flag
              reason: {type: string, description: As in the audit log.}
              rule: &cited {anyOf: [{$ref: "#/components/schemas/Cited"}, {type: "null"}]}
              lost:
                type: array
                items: {type: object, properties: {rule: *cited, why: *text}}
        admin: *flag
        account: {enum: [active, disabled, expired, unknown, anonymous]}
        file: {type: object, properties: {owner: *maybe, visibility: *mark}}
        way: *cited
        memberships:
          type: array
          items: {type: object, properties: {subject: *text, how: *text}}
        for_others: {type: array, items: {$ref: "#/components/schemas/Cited"}}
        root:
          type: [string, "null"]
          description: For admins. The folder that the user sees as /; null if it cannot be determined.
        seen_as:
          type: [string, "null"]
          description: For admins. The path from that root; null if it lies outside.
        out_of_time:
          description: The rules that would apply, but for the time.
          type: array
          items:
            type: object
            required: [rule, state, at, why, would_allow, would_refuse]
            properties:
              rule: {$ref: "#/components/schemas/Cited"}
              state: {enum: [expired, not_begun, outside_hours]}
              at: {type: [string, "null"], description: "When it ended or begins, in UTC."}
              why: *text
              would_allow: {$ref: "#/components/schemas/Permissions"}
              would_refuse: {$ref: "#/components/schemas/Permissions"}

    Holder:
      description: The fields that are not required are for admins.
      type: object
      required: [who, kind, always, sometimes, depends_on]
      properties:
        who: *text
        kind: {enum: [user, group, others, anonymous]}
        always: {$ref: "#/components/schemas/Summary"}
        sometimes: {$ref: "#/components/schemas/Summary"}
        depends_on: *texts
        visible: *flag
        rules: *texts

    Rule:
      description: A rule as in the policy file, with exactly one of allow, deny and forbid.
      type: object
      additionalProperties: false
      required: [path, who]
      properties:
        id: *text
        path: *text
        who: &words {$ref: "#/components/schemas/Words"}
        except: *words
        allow: *words
        deny: *words
        forbid: *words
        depth: {type: [integer, string]}
        when: {type: object}
        unless: {type: object}
        expires: {type: string, description: *ends}

    StoredRule:
      type: object
      required: [id, rule, text, author, created, expires]
      properties:
        id: *text
        rule: {$ref: "#/components/schemas/Rule"}
        text: *text
        author: *text
        created: &time {type: string, format: date-time}
        expires: &expiry {type: [string, "null"], format: date-time}
        problem: {type: string, description: "Why it is not in force as written, if it is not."}
        stale: {type: string, description: Why its author would no longer be allowed to add it.}

    Preview:
      type: object
      required: [text, changes, undecided]
      properties:
        text: *text
        changes:
          type: array
          items:
            type: object
            required: [gain, who, permissions, where, example, before, after]
            properties:
              gain: *flag
              who: *texts
              permissions: {$ref: "#/components/schemas/Summary"}
              where: *text
              example: *text
              before: *text
              after: *text
        undecided: {type: array, items: *text, description: Where there may be more changes.}

    Key:
      type: object
      required: [id, user, kind, label, paths, allow, created, expires, has_password]
      properties:
        id: *text
        user: *text
        kind: {enum: [key, link]}
        label: *text
        paths: *texts
        allow: {$ref: "#/components/schemas/Permissions"}
        created: *time
        expires: *expiry
        has_password: {type: boolean}

    Lock:
      type: object
      required: [id, path, user, owner, scope, depth, created, expires, kept_by]
      properties:
        id: *text
        path: *text
        user: *maybe
        owner: {type: string, description: "The text of the client's `owner` element, which may say anything."}
        scope: {enum: [exclusive, shared]}
        depth: {enum: ["0", infinity]}
        created: *time
        expires: *time
        kept_by: {enum: [gateway, backend]}

    Status:
      type: object
      required: [ok, version, backends, store, policy, reloads_failing, audit_records_lost]
      properties:
        ok: *flag
        version: *text
        backends:
          type: array
          items:
            type: object
            required: [mount, url, up, problem, server, webdav, locks, locks_kept_by, sandbox]
            properties:
              mount: *text
              url: *text
              up: *flag
              problem: *maybe
              server: *text
              webdav: *flag
              locks: {type: boolean, description: Whether clients can lock files here.}
              locks_kept_by: {enum: [gateway, backend, null]}
              sandbox: *flag
        store:
          type: object
          required: [state, problem, embedded, warnings]
          properties: {state: {enum: [up, down, lost]}, problem: *maybe, embedded: *flag, warnings: *texts}
        policy:
          type: object
          required: [revision, file_rules, runtime_rules, shadow]
          properties: {revision: *text, file_rules: *count, runtime_rules: *count, shadow: *maybe}
        reloads_failing: {type: array, items: *text, description: Files whose last good version is in force.}
        audit_records_lost: *count
